// For each wanted sample, the solution of (G + diag(diagonal)) step = right + G point, by Cholesky's method.
#include "values.cuh"

// A thread takes a sample. Its vectors and the rows of its Cholesky factor are n apart, so that a warp reads them
// together. The factor holds the inverses of its diagonal.
template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
newton_steps(const Value* grams, const Value* diagonal, const Value* right, const Value* point, const bool* is_wanted,
             i64 n, i64 factors, Value* room, Value* steps, Value* decrements) {
    const int k = factors;
    for (i64 sample = first_in_grid(); sample < n; sample += grid_size()) {
        if (!is_wanted[sample]) continue;
        const Value* const gram = grams + sample * k * k;
        const auto factor = [=](int i, int j) -> Value& { return room[(i * (i + 1ll) / 2 + j) * n + sample]; };
        Value* const step = steps + sample;
        Value decrement = 0;
#pragma unroll 1
        for (int i = 0; i < k; ++i) {
            Value total = right[i * n + sample];
#pragma unroll 1
            for (int j = 0; j < k; ++j) total = fma(gram[i * k + j], point[j * n + sample], total);
#pragma unroll 1
            for (int j = 0; j <= i; ++j) {
                Value rest = gram[i * k + j];
#pragma unroll 2
                for (int m = 0; m < j; ++m) rest = fma(-factor(i, m), factor(j, m), rest);
                factor(i, j) = j < i ? rest * factor(j, j) : 1 / sqrt(fmax(rest, (Value)0) + diagonal[i * n + sample]);
                if (j < i) total = fma(-factor(i, j), step[j * n], total);
            }
            step[i * n] = total *= factor(i, i);
            decrement = fma(total, total, decrement);
        }
#pragma unroll 1
        for (int i = k - 1; i >= 0; --i) {
            const Value known = step[i * n] *= factor(i, i);
#pragma unroll 1
            for (int j = 0; j < i; ++j) step[j * n] = fma(-factor(i, j), known, step[j * n]);
        }
        decrements[sample] = decrement;
    }
}
