// The moments of the columns of a sparse matrix that has no repeated entries, as the rows of the sink.
#include "moments.cuh"
#include "sparse.cuh"

template <typename Value, typename Stored, typename Index, SparseFormat FORMAT, bool TILED, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
moments_sparse(SparseMatrix<Value, Stored, Index, FORMAT> X, Sink<Value, EXACT> sink) {
    constexpr int N = decltype(X)::N;
    sink.choose_replica();
    Tile<Value, EXACT, TILED> tile = {sink, (int)X.d, MOMENTS, 0};
    tile.open(0);
    for (i64 number = blockIdx.x; number < X.segments; number += gridDim.x) {
        X.walk(X.locate(number, sink), sink, [&](const typename decltype(X)::Batch& batch) {
            Moments<Value> moments = {};
#pragma unroll
            for (int j = 0; j < N; ++j) {
                moments.take(batch.values[j]);
                if (j + 1 < N && batch.columns[j] == batch.columns[j + 1 < N ? j + 1 : j]) continue;
#pragma unroll
                for (int k = 0; k < MOMENTS; ++k) {
                    if (moments.sums[k] != 0) tile.add(batch.columns[j], k, moments.sums[k]);
                }
                moments = {};
            }
        });
    }
    tile.close();
}
