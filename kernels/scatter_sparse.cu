// S @ X for sparse X: each entry is signed and added into its row's bucket.
#include "generator.cuh"
#include "sparse.cuh"

// The tile is the whole output or, for a CSC, the columns in which the segment starts.
template <typename Value, typename Stored, typename Index, SparseFormat FORMAT, bool STACKED, bool TILED, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
scatter_sparse(Hashing<Value> S, SparseMatrix<Value, Stored, Index, FORMAT> X, i64 buckets, i64 tile_columns,
               Sink<Value, EXACT> sink) {
    constexpr int N = decltype(X)::N;
    sink.choose_replica();
    Tile<Value, EXACT, TILED> tile = {sink, (int)buckets, (int)tile_columns, 0};
    for (i64 number = blockIdx.x; number < X.segments; number += gridDim.x) {
        const Segment segment = X.locate(number, sink);
        tile.open(FORMAT == CSC && tile_columns < X.d ? segment.first_owner : 0);
        X.walk(segment, sink, [&](const typename decltype(X)::Batch& batch) {
            if (batch.is_empty) return;
            const bool in_tile = TILED && (FORMAT != CSC || batch.columns[N - 1] - tile.left < tile_columns);
            S.template for_each_layer<STACKED>([&](const Layer<Value>& layer) {
                i64 rows[N];
                Value terms[N];
#pragma unroll
                for (int j = 0; j < N; ++j) {
                    rows[j] = layer.place(batch.rows[j], terms[j]);
                    terms[j] *= batch.values[j];
                }
                if (in_tile) {
#pragma unroll
                    for (int j = 0; j < N; ++j) tile.add(rows[j], batch.columns[j] - (Index)tile.left, terms[j]);
                } else {
#pragma unroll
                    for (int j = 0; j < N; ++j) sink.add(rows[j] * X.d + batch.columns[j], terms[j]);
                }
            });
        });
        tile.close();
    }
}
