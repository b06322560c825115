// Raises a flag if any of `count` values is NaN or infinite.
#include "values.cuh"

template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
check_finite(const Value* values, i64 count, bool* flag) {
    constexpr int N = 16 / sizeof(Value);
    const i64 packs = (u64)values % 16 ? 0 : count / N;
    Value zero = 0;  // which it stays, unless it is multiplied by what is not finite
    for (i64 k = first_in_grid(); k < packs; k += grid_size()) {
        const Pack<Value, N> pack = Pack<Value, N>::load(values + k * N);
#pragma unroll
        for (int j = 0; j < N; ++j) zero *= pack.at[j];
    }
    for (i64 k = packs * N + first_in_grid(); k < count; k += grid_size()) zero *= values[k];
    if (zero != 0) *flag = true;
}
