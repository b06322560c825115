// S @ X for sparse X: each entry is signed and added into its row's bucket.
#include "generator.cuh"
#include "sparse.cuh"

// The tile is the whole output or, for a CSC, the columns in which the segment starts.
template <typename Value, typename Index>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
scatter_sparse(Hashing S, SparseMatrix<Value, Index> X, i64 tile_rows, i64 tile_columns, Sink<Value> sink) {
    Tile<Value> tile = {sink, (int)tile_rows, (int)tile_columns, 0};
    for (i64 number = blockIdx.x; number < X.segments; number += gridDim.x) {
        const Segment segment = X.locate(number, sink);
        tile.open(X.layout == CSC ? segment.first_owner : 0);
        X.walk(segment, sink, [&](bool present, i64 row, i64 column, Value value) {
            for (i64 layer = 0; present && layer < S.layers; ++layer) {
                Value term = value;
                const i64 bucket = S.place(layer, row, term);
                tile.add(bucket, column, term);
            }
        });
        tile.close();
    }
}
