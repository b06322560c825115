// X @ table for a CSR whose pointers have been checked. A row's sums stay in registers and are stored once.
#include "rows.cuh"

// The team loads `team` entries together, and shuffles them to its groups. Each lane reads N values of the table.
template <typename Value, int N, typename Rows>
__device__ inline void add_products(const Rows& X, Row row, const Value* table, int pitch, int team, int groups, int group,
                                    Value (&sums)[N]) {
    constexpr int AHEAD = 4;  // the loads from the table that a thread has in flight
    const int member = threadIdx.x & (team - 1), batch = min(team, AHEAD * groups);
    int left = row.end - row.begin;
#pragma unroll 1
    for (i64 k = row.begin + member; __any_sync(WHOLE_WARP, left > 0); k += batch, left -= batch) {
        const int count = group < groups ? min(left, batch) : 0;
        decltype(X.entry(k)) own = {0, 0};
        if (member < min(left, batch)) own = X.entry(k);
        Pack<Value, N> lines[AHEAD];
#pragma unroll
        for (int step = 0; step < AHEAD; ++step) {
            const auto column = __shfl_sync(WHOLE_WARP, own.column, step * groups + group, team);
            lines[step] = Pack<Value, N>::load(table + column * (i64)pitch);
        }
#pragma unroll
        for (int step = 0; step < AHEAD; ++step) {
            const Value value = __shfl_sync(WHOLE_WARP, own.value, step * groups + group, team);
            if (step * groups + group >= count) continue;
#pragma unroll
            for (int j = 0; j < N; ++j) sums[j] = fma(value, lines[step].at[j], sums[j]);
        }
    }
}

// A group of `lanes` threads lies along the output row, and each group of a team takes its own part of the entries.
// The table's rows are `pitch` apart, which is a multiple of N. With N = 1 each group loads its own entries.
template <typename Value, typename Stored, typename Index, int N, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
gather_rows(SparseRows<Value, Stored, Index> X, const Value* table, i64 table_pitch, i64 lane_count, i64 team_size,
            Sink<Value, EXACT> sink) {
    const int team = team_size, lanes = lane_count, member = threadIdx.x % team, teams = BLOCK / team;
    const int width = sink.width, pitch = table_pitch, groups = team / lanes, group = member / lanes;
    const int lane = member % lanes, own_team = threadIdx.x / team;
    for (i64 first = blockIdx.x * (i64)teams; first < X.pieces(); first += gridDim.x * (i64)teams) {
        const auto [i, row, is_whole] = X.piece(first + own_team);
#pragma unroll 1
        for (int left = 0; left < width; left += N * lanes) {
            const int cell = left + N * lane;
            const Value* const columns = table + min(cell, pitch - N);
            Value sums[N] = {};
            if constexpr (N == 1) sums[0] = X.dot(row.begin + group, row.end, groups, columns, pitch);
            else add_products(X, row, columns, pitch, team, groups, group, sums);
#pragma unroll 1
            for (int apart = 1; apart < groups; apart *= 2) {
#pragma unroll
                for (int j = 0; j < N; ++j) {
                    const Value other = __shfl_down_sync(WHOLE_WARP, sums[j], apart * lanes, team);
                    if (group + apart < groups) sums[j] += other;
                }
            }
            if (group || row.begin == row.end) continue;
#pragma unroll
            for (int j = 0; j < N; ++j) {
                if (cell + j >= width) break;
                if (is_whole && !EXACT) sink.cells[i * width + cell + j] = sums[j];
                else sink.add(i * width + cell + j, sums[j]);
            }
        }
    }
}
