// (X / (U @ V.T)) @ V for a CSR, in one read of it. The product of the factors is formed only at X's nonzeros.
#include "rows.cuh"

// A warp takes 32 entries, whatever their rows. First each lane finds the ratio of its own. Then the lanes lie along
// the output row, and add up the entries of each row before they make one atomic. Column k, if the output has it,
// sums the entries times the logarithms of the products.
template <typename Value, typename Stored, typename Index, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
ratios(SparseRows<Value, Stored, Index> X, const Value* U, const Value* V, i64 factors, Number<Value> least,
       Sink<Value, EXACT> sink) {
    const int lane = threadIdx.x % 32, k = factors, width = sink.width;
    const i64 used = min((i64)load(X.pointers + X.n), X.stored);
    for (i64 start = first_in_grid() - lane; start < used; start += grid_size()) {
        const int count = min(used - start, 32ll);
        const i64 place = start + min(lane, count - 1), row = last_at_most(X.pointers, X.n, place);
        const Entry<Value, Index> own = X.entry(place);
        Value fitted = 0;
#pragma unroll 4
        for (int j = 0; j < k; ++j) fitted = fma(load(U + row * k + j), load(V + own.column * (i64)k + j), fitted);
        fitted = fmax(fitted, least.value);
        const Value ratio = own.value / fitted, term = width > k ? own.value * log(fitted) : 0;
        const i64 next_row = __shfl_down_sync(WHOLE_WARP, row, 1);
        const unsigned row_ends = __ballot_sync(WHOLE_WARP, lane == count - 1 || next_row != row);
#pragma unroll 1
        for (int left = 0; left < width; left += 32) {
            const int j = left + lane;
            Value sum = 0;
#pragma unroll 1
            for (int entry = 0; entry < count; ++entry) {
                const i64 column = __shfl_sync(WHOLE_WARP, own.column, entry);
                sum = fma(__shfl_sync(WHOLE_WARP, ratio, entry), j < k ? load(V + column * k + j) : 0, sum);
                if (width > k) sum += __shfl_sync(WHOLE_WARP, term, entry) * (j == k);
                if (!(row_ends >> entry & 1)) continue;
                const i64 cell = __shfl_sync(WHOLE_WARP, row, entry) * width + j;
                if (j < width) sink.add(cell, sum);
                sum = 0;
            }
        }
    }
}
