// A sparse matrix as a dense one.
#include "sparse.cuh"

template <typename Value, typename Stored, typename Index, SparseFormat FORMAT, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
expand(SparseMatrix<Value, Stored, Index, FORMAT> X, Sink<Value, EXACT> sink) {
    sink.choose_replica();
    for (i64 number = blockIdx.x; number < X.segments; number += gridDim.x) {
        X.walk(X.locate(number, sink), sink, [&](const typename decltype(X)::Batch& batch) {
#pragma unroll
            for (int j = 0; j < X.N; ++j) {
                if (batch.values[j] != 0) sink.add(batch.rows[j] * X.d + batch.columns[j], batch.values[j]);
            }
        });
    }
}
