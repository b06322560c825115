// A sink's cells as the result: replicas added up, planes interleaved, and fixed-point sums rounded.
#include "sink.cuh"

template <typename Value, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
finish(Sink<Value, EXACT> sink, i64 planes, Value* out) {
    for (i64 k = first_in_grid(); k < sink.size; k += grid_size()) {
        const i64 column = k % sink.width, cell = k - column + column % planes * (sink.width / planes) + column / planes;
        Value sum = 0;
        if (EXACT) {
            const int exponent = sink.exponents[cell];
            const double whole = (i64)sink.limbs[2 * cell], fraction = (i64)sink.limbs[2 * cell + 1];
            sum = scalbn(whole + scalbn(fraction, -(int)sink.limb_bits), -sink.shift(exponent));
            if (exponent == NOT_FINITE) sum = not_a_number();
        } else {
#pragma unroll 1
            for (i64 replica = 0; replica < sink.replicas; ++replica) sum += sink.cells[replica * sink.size + cell];
        }
        out[k] = sum;
    }
}
