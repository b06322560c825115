// The fused product (S @ X).T @ table for sparse X, without forming S @ X.
#include "generator.cuh"
#include "sparse.cuh"

// The table is row-major and as wide as the output. If it is null, its rows are the columns of G, made on
// the spot. The block stages BLOCK entries; then each group of `lanes` threads takes `lanes` of them, and
// spreads itself along the output row. A run of entries in one column is summed in a register.
template <typename Value, typename Index>
__global__ void __launch_bounds__(BLOCK, RESIDENT_BLOCKS)
gather(Hashing S, SparseMatrix<Value, Index> X, const Value* table, Normals G, i64 lanes, Sink<Value> sink) {
    __shared__ i64 columns[BLOCK];
    __shared__ u64 sources[BLOCK];
    __shared__ Value weights[BLOCK];
    const int thread = threadIdx.x, lane = thread % (int)lanes;

    auto table_entry = [&](u64 source, i64 i) -> Value {
        if (table) return __ldg(table + source + i);
        const float2 pair = normal_pair(word(source, i / 2));
        return (Value)(i % 2 ? pair.y : pair.x) * (Value)G.scale;
    };

    for (i64 number = blockIdx.x; number < X.segments; number += gridDim.x) {
        X.walk(X.locate(number, sink), sink, [&](bool present, i64 row, i64 column, Value value) {
            for (i64 layer = 0; layer < S.layers; ++layer) {
                Value term = value;
                const i64 bucket = S.place(layer, row, term);
                columns[thread] = present ? column : -1;
                sources[thread] = table ? bucket * sink.width : G.column_key(bucket);
                weights[thread] = term;
                __syncthreads();
                const int first = thread - lane, last = first + lanes - 1;
                for (i64 i = lane; i < sink.width; i += lanes) {
                    Value sum = 0;
                    for (int k = first; k <= last; ++k) {
                        if (columns[k] < 0) continue;
                        sum += weights[k] * table_entry(sources[k], i);
                        if (k == last || columns[k + 1] != columns[k]) {
                            sink.add(columns[k], i, sum);
                            sum = 0;
                        }
                    }
                }
                __syncthreads();
            }
        });
    }
}
