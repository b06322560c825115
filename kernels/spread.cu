// The adjoint S.T @ Y: each row of `out` is a signed copy of its bucket's row of Y.
#include "generator.cuh"

template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
spread(Hashing S, Values Y, i64 n, i64 width, Value* out) {
    for (i64 k = first_in_grid(); k < n * width; k += grid_size()) {
        Value sum = 0;
        for (i64 layer = 0; layer < S.layers; ++layer) {
            Value sign = 1;
            const i64 bucket = S.place(layer, k / width, sign);
            sum += sign * Y.at<Value>(bucket, k % width);
        }
        out[k] = sum;
    }
}
