// U @ V.T at the entries of a CSR. A thread takes an entry.
#include "rows.cuh"

template <typename Value, typename Stored, typename Index>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
fitted_entries(SparseRows<Value, Stored, Index> X, const Value* U, const Value* V, i64 factors, Value* out) {
    const int k = factors;
    for (i64 place = first_in_grid(); place < X.stored; place += grid_size()) {
        const Value* const row = U + last_at_most(X.pointers, X.n, place) * k;
        const Value* const line = V + X.entry(place).column * (i64)k;
        Value sum = 0;
#pragma unroll 4
        for (int j = 0; j < k; ++j) sum = fma(load(row + j), load(line + j), sum);
        out[place] = sum;
    }
}
