// HALS as in descend.cu, for a k of at most K: a thread keeps a whole row in its registers.
#include "sink.cuh"

// The Gram matrix is in shared memory, padded with zeros, and is followed by the inverses of its diagonal. All threads
// read the same cells of it at the same time, 16 bytes at once.
template <typename Value, int K>
__global__ void __launch_bounds__(BLOCK, 2)
descend_in_registers(DenseMatrix<Value> factor, DenseMatrix<Value> products, const Value* gram, i64 cycles) {
    constexpr int N = 16 / sizeof(Value);
    __shared__ Pack<Value, N> lines[K * K / N];
    __shared__ Value gains[K];
    const int k = factor.d;
#pragma unroll 1
    for (int cell = threadIdx.x; cell < K * K; cell += BLOCK) {
        const int j = cell / K, other = cell % K;
        const Value value = j < k && other < k ? load(gram + j * k + other) : 0;
        ((Value*)lines)[cell] = value;
        if (j == other) gains[j] = value > 0 ? 1 / value : 0;
    }
    __syncthreads();
    for (i64 i = first_in_grid(); i < factor.n; i += grid_size()) {
        Value* const row = const_cast<Value*>(factor.data) + i * factor.down;
        Value x[K], p[K];
#pragma unroll
        for (int j = 0; j < K; ++j) {
            x[j] = j < k ? row[j * factor.across] : 0;
            p[j] = j < k ? products.template at<Value>(i, j) : 0;
        }
#pragma unroll 1
        for (int cycle = cycles; cycle > 0; --cycle) {
            asm volatile("" ::: "memory");  // or the compiler would hold the Gram matrix in registers too, and spill
#pragma unroll
            for (int j = 0; j < K; ++j) {
                Value slope = p[j];
#pragma unroll
                for (int first = 0; first < K; first += N) {
                    Pack<Value, N> line;
                    line.word = lines[(j * K + first) / N].word;
#pragma unroll
                    for (int other = 0; other < N; ++other) slope = fma(-line.at[other], x[first + other], slope);
                }
                const Value moved = fma(gains[j], slope, x[j]);
                x[j] = moved < 0 ? 0 : moved;
            }
        }
#pragma unroll
        for (int j = 0; j < K; ++j) {
            if (j < k) row[j * factor.across] = x[j];
        }
    }
}
