// The normal product or residual of a CSR in one read of it. The whole result is a tile in shared memory.
#include "normal.cuh"
#include "rows.cuh"

// Entries of its team's row that a thread keeps in registers. Those of a longer row are read again.
constexpr int HELD = 4;

template <typename Value, typename Stored, typename Index>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
normal_sparse(SparseRows<Value, Stored, Index> X, Normal<Value> normal, i64 team_size, Sink<Value, false> sink) {
    const int team = team_size, member = threadIdx.x % team, teams = BLOCK / team, width = sink.width;
    Tile<Value, false, true> tile = {sink, (int)X.d + 1, width, 0};
    tile.open(0);
    for (i64 first = blockIdx.x * (i64)teams; first < X.n; first += gridDim.x * (i64)teams) {
        const i64 i = first + threadIdx.x / team;
        const Row row = X.row(i);
        const i64 rest = row.begin + member + HELD * team;
        Entry<Value, int> held[HELD] = {};
#pragma unroll
        for (int j = 0; j < HELD; ++j) {
            const i64 k = row.begin + member + j * team;
            if (k >= row.end) continue;
            const Entry<Value, Index> entry = X.entry(k);
            held[j] = {entry.value, (int)entry.column};
        }
#pragma unroll 1
        for (int c = 0; c < width; ++c) {
            Value fitted = X.dot(rest, row.end, team, normal.table + c, width);
#pragma unroll
            for (int j = 0; j < HELD; ++j) fitted = fma(held[j].value, load(normal.table + held[j].column * width + c), fitted);
            fitted = team_sum(fitted, team);
            const Value r = i < X.n ? normal.r(i, c, X.d, width, fitted) : 0;
#pragma unroll
            for (int j = 0; j < HELD; ++j) {
                if (held[j].value != 0) tile.add(held[j].column, c, held[j].value * r);
            }
#pragma unroll 1
            for (i64 k = rest; k < row.end; k += team) {
                const Entry<Value, Index> entry = X.entry(k);
                tile.add(entry.column, c, entry.value * r);
            }
            const Value last = team_sum(r * normal.last_factor(r), 32, team);
            if (threadIdx.x % 32 == 0) tile.add(X.d, c, last);
        }
    }
    tile.close();
}
