// Half of X.T @ X, and X.T @ appended beside it, from the pairs of entries in each row of a CSR.
//
// Each pair is added once, on either side of the diagonal. The Gram matrix is the result plus its transpose, whether
// or not the entries are sorted or repeated.
#include "rows.cuh"

template <typename Value, typename Stored, typename Index, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
gram(SparseRows<Value, Stored, Index> X, DenseMatrix<Value> appended, i64 team, Sink<Value, EXACT> sink) {
    sink.choose_replica();
    for (i64 i = first_in_grid() / team; i < X.n; i += grid_size() / team) {
        const Row row = X.row(i);
        for (i64 k = row.begin + threadIdx.x % team; k < row.end; k += team) {
            const Entry<Value, Index> first = X.entry(k);
            const i64 line = first.column * sink.width;
#pragma unroll 1
            for (i64 later = k; later < row.end; ++later) {
                const Entry<Value, Index> second = X.entry(later);
                sink.add(line + second.column, first.value * (later == k ? second.value / 2 : second.value));
            }
#pragma unroll 1
            for (i64 j = 0; j < appended.d; ++j) sink.add(line + X.d + j, first.value * appended.template at<Value>(i, j));
        }
    }
}
