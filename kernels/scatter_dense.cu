// S @ X for dense X in any order.
#include "generator.cuh"
#include "sink.cuh"

// A block takes `height` rows by `width` columns at a time, and `lanes` neighbouring threads share a row.
// For C order they span the columns; for Fortran order `lanes` is 1. Either way a warp reads adjacent values.
struct Patches {
    i64 n, d, height, width, lanes;
};

template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
scatter_dense(Hashing S, Values X, Patches patches, i64 tile_rows, i64 tile_columns, Sink<Value> sink) {
    Tile<Value> tile = {sink, (int)tile_rows, (int)tile_columns, 0};
    const int lanes = patches.lanes, lane = threadIdx.x % lanes, rows_at_once = BLOCK / lanes;
    const i64 across = (patches.d + patches.width - 1) / patches.width;
    const i64 down = (patches.n + patches.height - 1) / patches.height;
    for (i64 patch = blockIdx.x; patch < across * down; patch += gridDim.x) {
        const i64 top = patch / across * patches.height, bottom = min(top + patches.height, patches.n);
        const i64 left = patch % across * patches.width, right = min(left + patches.width, patches.d);
        tile.open(left);
        for (i64 row = top + threadIdx.x / lanes; row < bottom; row += rows_at_once) {
            Value first_sign = 1;
            const i64 first_bucket = S.place(0, row, first_sign);
            for (i64 column = left + lane; column < right; column += lanes) {
                const Value value = X.at<Value>(row, column);
                tile.add(first_bucket, column, first_sign * value);
                for (i64 layer = 1; layer < S.layers; ++layer) {
                    Value term = value;
                    const i64 bucket = S.place(layer, row, term);
                    tile.add(bucket, column, term);
                }
            }
        }
        tile.close();
    }
}
