// The last step of random Fourier features, in place. Angles are in half turns, which cospi reduces exactly.
#include "values.cuh"

// Z is contiguous, and the phase changes every `run` values: 1 in C order, and the number of samples in Fortran order.
template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
cosines(Value* Z, i64 size, i64 run, const Value* phases, i64 count, Number<Value> frequency, Number<Value> amplitude) {
    for (i64 k = first_in_grid(); k < size; k += grid_size()) {
        Z[k] = amplitude.value * cospi(fma(frequency.value, Z[k], load(phases + (run == 1 ? k % count : k / run))));
    }
}
