// The adjoint S.T @ Y: each row of `out` is a signed copy of its bucket's row of Y.
#include "generator.cuh"

template <typename Value, typename Stored>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
spread(Hashing<Value> S, DenseMatrix<Stored> Y, i64 n, Value* out) {
    for (i64 k = first_in_grid(); k < n * Y.d; k += grid_size()) {
        Value sum = 0;
        S.for_each_layer([&](const Layer<Value>& layer) {
            Value entry;
            const i64 bucket = layer.place(k / Y.d, entry);
            sum = fma(entry, Y.template at<Value>(bucket, k % Y.d), sum);
        });
        out[k] = sum;
    }
}
