// (X / (U @ V.T)) @ V for a CSR, in one read of it. The product of the factors is formed only at X's nonzeros.
#include "rows.cuh"

// As in gather_rows.cu, a team takes a row, and each of its groups takes its own part of the entries. A group's LANES
// threads each hold PACKS runs of 16 bytes of the row's factor and sums. The factors' rows are `pitch` apart, which is
// a multiple of 16 bytes, and are padded with zeros. Column k, if the output has it, sums x * log(fitted).
template <typename Value, typename Stored, typename Index, int LANES, int PACKS, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT || (PACKS > 1)>)
ratios(SparseRows<Value, Stored, Index> X, const Value* U, const Value* V, i64 factor_pitch, i64 factors, i64 team_size,
       Number<Value> least, Sink<Value, EXACT> sink) {
    constexpr int N = 16 / sizeof(Value), AHEAD = PACKS > 2 ? 1 : 4 / PACKS;
    using Run = Pack<Value, N>;
    const int team = team_size, member = threadIdx.x & (team - 1), teams = BLOCK / team, groups = team / LANES;
    const int group = member / LANES, lane = member % LANES, batch = AHEAD * groups;
    const int k = factors, pitch = factor_pitch, width = sink.width;
    for (i64 first = blockIdx.x * (i64)teams; first < X.pieces(); first += gridDim.x * (i64)teams) {
        const auto [i, row, is_whole] = X.piece(first + threadIdx.x / team);
        Run own[PACKS], sums[PACKS] = {};
        Value logs = 0;
#pragma unroll
        for (int p = 0; p < PACKS; ++p) {
            const int cell = N * (lane + p * LANES);
            own[p] = i < X.n && cell < pitch ? Run::load(U + i * pitch + cell) : Run{};
        }
        int left = row.end - row.begin;
#pragma unroll 1
        for (i64 place = row.begin + member; __any_sync(WHOLE_WARP, left > 0); place += batch, left -= batch) {
            Entry<Value, Index> entry = {0, 0};
            if (member < min(left, batch)) entry = X.entry(place);
            Run lines[AHEAD][PACKS];
#pragma unroll
            for (int step = 0; step < AHEAD; ++step) {
                const Value* const line = V + __shfl_sync(WHOLE_WARP, entry.column, step * groups + group, team) * (i64)pitch;
#pragma unroll
                for (int p = 0; p < PACKS; ++p) lines[step][p] = Run::load(line + min(N * (lane + p * LANES), pitch - N));
            }
            // The thread that loaded an entry collects its fitted value, so that one division serves the batch.
            Value fitted = 1;
#pragma unroll
            for (int step = 0; step < AHEAD; ++step) {
                Value dot = 0;
#pragma unroll
                for (int j = 0; j < N * PACKS; ++j) dot = fma(own[j / N].at[j % N], lines[step][j / N].at[j % N], dot);
#pragma unroll
                for (int apart = 1; apart < LANES; apart *= 2) dot += __shfl_xor_sync(WHOLE_WARP, dot, apart);
                dot = __shfl_sync(WHOLE_WARP, dot, member * LANES, team);
                if ((unsigned)(member - step * groups) < groups) fitted = fmax(dot, least.value);
            }
            const Value ratio = entry.value / fitted;
            if (width > k) logs = fma(entry.value, log(fitted), logs);
#pragma unroll
            for (int step = 0; step < AHEAD; ++step) {
                const Value weight = __shfl_sync(WHOLE_WARP, ratio, step * groups + group, team);
#pragma unroll
                for (int j = 0; j < N * PACKS; ++j) {
                    sums[j / N].at[j % N] = fma(weight, lines[step][j / N].at[j % N], sums[j / N].at[j % N]);
                }
            }
        }
        const bool has_entries = row.begin < row.end;
        if (width > k) logs = team_sum(logs, team);
        if (width > k && has_entries && !member) sink.add(i * width + k, logs);
#pragma unroll 1
        for (int apart = LANES; apart < team; apart *= 2) {
#pragma unroll
            for (int j = 0; j < N * PACKS; ++j) sums[j / N].at[j % N] += __shfl_xor_sync(WHOLE_WARP, sums[j / N].at[j % N], apart);
        }
        if (group || !has_entries) continue;
#pragma unroll
        for (int j = 0; j < N * PACKS; ++j) {
            const int cell = N * (lane + j / N * LANES) + j % N;
            if (cell >= k) continue;
            if (is_whole && !EXACT) sink.cells[i * width + cell] = sums[j / N].at[j % N];
            else sink.add(i * width + cell, sums[j / N].at[j % N]);
        }
    }
}
