// The last step of the deterministic mode: fixed-point sums back to floating point.
#include "sink.cuh"

template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
finish(i64 cells, Sink<Value> sink) {
    for (i64 cell = first_in_grid(); cell < cells; cell += grid_size()) {
        const int exponent = sink.exponents[cell];
        const double whole = (i64)sink.limbs[2 * cell], fraction = (i64)sink.limbs[2 * cell + 1];
        const double sum = scalbn(whole + scalbn(fraction, -(int)sink.limb_bits), -sink.shift(exponent));
        sink.out[cell] = exponent == NOT_FINITE ? not_a_number() : sum;
    }
}
