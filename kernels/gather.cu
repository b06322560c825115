// The fused product (S @ X).T @ table for sparse X, without forming S @ X.
#include "generator.cuh"
#include "sparse.cuh"

// How a thread comes by PACK neighbouring entries of a row of the table.
enum TableAccess {
    LOADED,         // one at a time
    LOADED_PACKED,  // 16 bytes at a time
    DRAWN           // the rows are columns of G, made on the spot
};

template <typename Value, typename Index>
struct alignas(16) Term {
    u64 source;  // the address of its row of the table, or the key of its column of G
    Value weight;
    Index column;
};

// The table is row-major and as wide as the output. A team of threads stages the entries that it has read, then
// spreads itself along the output row. Each keeps PACKS runs of cells in registers until the column changes.
template <typename Value, typename Stored, typename Index, SparseFormat FORMAT, TableAccess ACCESS, int PACKS, bool STACKED,
          bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, (EXACT || STACKED || ACCESS == DRAWN || PACKS > 4)>)
gather(Hashing<Value> S, SparseMatrix<Value, Stored, Index, FORMAT> X, const Value* table, Normals<Value> G,
       i64 team_size, Sink<Value, EXACT> sink) {
    constexpr int N = decltype(X)::N, PACK = ACCESS == DRAWN ? 2 : ACCESS == LOADED ? 1 : 16 / sizeof(Value);
    __shared__ Term<Value, Index> terms[BLOCK * N];
    const int team = team_size, member = threadIdx.x % team, width = sink.width;
    const Term<Value, Index>* const ours = terms + (threadIdx.x - member) * N;

    auto add_terms = [&](int count, int left) {
        Value sums[PACKS][PACK] = {};
        int cells[PACKS];  // those past the end repeat the last, so that no load waits behind a branch
#pragma unroll
        for (int k = 0; k < PACKS; ++k) cells[k] = min(left + k * team * PACK, (width - 1) / PACK * PACK);
#pragma unroll 1
        for (const Term<Value, Index>*term = ours, *last = ours + count; term < last;) {
            const Index column = term->column;
#pragma unroll 1
            do {
                const u64 source = term->source;
                const Value weight = term->weight;
                Pack<Value, PACK> packs[PACKS];
#pragma unroll
                for (int k = 0; k < PACKS; ++k) {
                    if (ACCESS == DRAWN) {
                        const float2 pair = normal_pair(word(source, cells[k] / 2));
                        packs[k].at[0] = pair.x * G.scale.value, packs[k].at[PACK - 1] = pair.y * G.scale.value;
                    } else {
                        packs[k] = Pack<Value, PACK>::load((const Value*)source + cells[k]);
                    }
                }
#pragma unroll
                for (int k = 0; k < PACKS; ++k) {
#pragma unroll
                    for (int j = 0; j < PACK; ++j) sums[k][j] = fma(weight, packs[k].at[j], sums[k][j]);
                }
            } while (++term < last && term->column == column);
#pragma unroll
            for (int k = 0; k < PACKS; ++k) {
                const int cell = left + k * team * PACK;
#pragma unroll
                for (int j = 0; j < PACK; ++j) {
                    if (cell + (ACCESS == DRAWN ? j : 0) < width) sink.add(column * sink.width + cell + j, sums[k][j]);
                    sums[k][j] = 0;
                }
            }
        }
    };

    sink.choose_replica();
    for (i64 number = blockIdx.x; number < X.segments; number += gridDim.x) {
        X.walk(X.locate(number, sink), sink, [&](const typename decltype(X)::Batch& batch) {
            S.template for_each_layer<STACKED>([&](const Layer<Value>& layer) {
#pragma unroll
                for (int j = 0; j < N; ++j) {
                    Value entry;
                    const i64 bucket = S.place_or_keep(layer, batch.rows[j], entry);
                    const u64 source = ACCESS == DRAWN ? G.column_key(bucket) : (u64)(table + bucket * sink.width);
                    terms[threadIdx.x * N + j] = {source, entry * batch.values[j], batch.columns[j]};
                }
                __syncwarp();
                const int count = min(batch.to_come + member * N, team * N);
#pragma unroll 1
                for (int left = member * PACK; left < width; left += team * PACK * PACKS) add_terms(count, left);
                __syncwarp();
            });
        });
    }
}
