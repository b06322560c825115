// The normal product or residual of a dense matrix in one read of it, for a table of a few columns.
#include "normal.cuh"

// `height` rows at a time go to shared memory. There each is followed by its factors of the last row, and then by its
// r. A thread keeps CELLS cells of one column of the result in registers; if the result is small, several threads
// share a cell and divide the rows.
template <typename Value, typename Stored, int CELLS>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
normal_dense(DenseMatrix<Stored> X, Normal<Value> normal, i64 row_major, i64 tile_height, i64 team_size,
             Sink<Value, false> sink) {
    Value* const tile = (Value*)tile_memory;
    const int d = X.d, width = sink.width, pitch = (d + 2 * width) | 1, team = team_size;
    const int lines = min(d + 1, BLOCK / width), groups = BLOCK / (lines * width);
    const int column = threadIdx.x % width, line = threadIdx.x / width % lines, group = threadIdx.x / (lines * width);
    Value sums[CELLS] = {};
    for (i64 top = blockIdx.x * tile_height; top < X.n; top += gridDim.x * tile_height) {
        const int height = min(tile_height, X.n - top), run = row_major ? d : height;
#pragma unroll 4
        for (int k = threadIdx.x; k < height * d; k += BLOCK) {
            const int i = row_major ? k / run : k % run, j = row_major ? k % run : k / run;
            tile[i * pitch + j] = X.template at<Value>(top + i, j);
        }
        __syncthreads();
#pragma unroll 1
        for (int first = 0; first < height * width; first += BLOCK / team) {
            const int cell = first + threadIdx.x / team, i = cell / width, c = cell % width;
            Value fitted = 0;
#pragma unroll 2
            for (int j = i < height ? threadIdx.x % team : d; j < d; j += team) {
                fitted = fma(tile[i * pitch + j], load(normal.table + j * width + c), fitted);
            }
            fitted = team_sum(fitted, team);
            if (i < height && threadIdx.x % team == 0) {
                const Value r = normal.r(top + i, c, d, width, fitted);
                tile[i * pitch + d + c] = normal.last_factor(r);
                tile[i * pitch + d + width + c] = r;
            }
        }
        __syncthreads();
#pragma unroll 1
        for (int i = group < groups ? group : height; i < height; i += groups) {
            const Value* const row = tile + i * pitch;
            const Value r = row[d + width + column];
#pragma unroll
            for (int k = 0; k < CELLS; ++k) {
                const int j = line + k * lines;
                sums[k] = fma(row[j < d ? j : d + column], r, sums[k]);
            }
        }
        __syncthreads();
    }
    sink.choose_replica();
#pragma unroll
    for (int k = 0; k < CELLS; ++k) {
        if (line + k * lines <= d && group < groups) sink.add((line + k * lines) * width + column, sums[k]);
    }
}
