// X.T @ vector for sparse X, with far fewer global atomics than entries.
#include "sparse.cuh"

// A CSC's terms come column by column, and are summed in registers and across the warp. The others go
// through a tile, if the result fits one.
template <typename Value, typename Stored, typename Index, SparseFormat FORMAT, bool TILED, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
times_vector(SparseMatrix<Value, Stored, Index, FORMAT> X, const Value* vector, Sink<Value, EXACT> sink) {
    sink.choose_replica();
    Tile<Value, EXACT, TILED> tile = {sink, (int)X.d, 1, 0};
    const int lane = threadIdx.x % 32;
    tile.open(0);
    for (i64 number = blockIdx.x; number < X.segments; number += gridDim.x) {
        X.walk(X.locate(number, sink), sink, [&](const typename decltype(X)::Batch& batch) {
            constexpr int N = decltype(X)::N;
            Value factors[N], sum = 0;
#pragma unroll
            for (int j = 0; j < N; ++j) factors[j] = load(vector + batch.rows[j]);
#pragma unroll
            for (int j = 0; j < N; ++j) {
                sum = fma(batch.values[j], factors[j], sum);
                if (FORMAT != CSC || (j + 1 < N && batch.columns[j] != batch.columns[j + 1 < N ? j + 1 : j])) {
                    if (sum != 0) tile.add(batch.columns[j], 0, sum);
                    sum = 0;
                }
            }
            if (FORMAT == CSC) {
                const Index column = batch.columns[N - 1];
#pragma unroll
                for (int step = 1; step < 32; step *= 2) {
                    const Value earlier = __shfl_up_sync(WHOLE_WARP, sum, step);
                    if (__shfl_up_sync(WHOLE_WARP, column, step) == column && lane >= step) sum += earlier;
                }
                const bool goes_on = __shfl_down_sync(WHOLE_WARP, column, 1) == column && lane < 31;
                if (!goes_on && sum != 0) tile.add(column, 0, sum);
            }
        });
    }
    tile.close();
}
