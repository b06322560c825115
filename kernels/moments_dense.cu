// The moments of a dense matrix's columns, as the rows of the sink.
#include "moments.cuh"
#include "sink.cuh"

// A warp takes `height` rows of `across` columns. That is one column in Fortran order, so its reads are adjacent.
template <typename Value, typename Stored, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
moments_dense(DenseMatrix<Stored> X, i64 across_size, i64 height, Sink<Value, EXACT> sink) {
    const int lane = threadIdx.x % 32, across = across_size;
    const i64 stripes = (X.d + across - 1) / across, patches = stripes * ((X.n + height - 1) / height);
    sink.choose_replica();
    for (i64 patch = first_in_grid() / 32; patch < patches; patch += grid_size() / 32) {
        const i64 column = patch % stripes * across + lane % across, top = patch / stripes * height;
        const i64 bottom = column < X.d ? min(top + height, X.n) : top;
        Moments<Value> moments = {};
#pragma unroll 4
        for (i64 i = top + lane / across; i < bottom; i += 32 / across) moments.take(X.template at<Value>(i, column));
#pragma unroll
        for (int k = 0; k < MOMENTS; ++k) {
            const Value sum = team_sum(moments.sums[k], 32, across);
            if (lane < across && sum != 0) sink.add(column * MOMENTS + k, sum);
        }
    }
}
