// X @ table for a CSR whose pointers have been checked. A row's sums stay in registers and are stored once.
#include "rows.cuh"

// A longer row is cut at the multiples of this, and only its pieces need atomics.
constexpr i64 LONGEST_ROW = 256;

// `across` threads of a team lie along the output row, and each such group takes its own part of the entries.
// The first n jobs are the rows, or their first pieces. Each further job is the piece that begins at one cut.
template <typename Value, typename Stored, typename Index, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT>)
gather_rows(SparseRows<Value, Stored, Index> X, const Value* table, i64 across_size, i64 team_size,
            Sink<Value, EXACT> sink) {
    const int team = team_size, across = across_size, member = threadIdx.x % team, teams = BLOCK / team;
    const int width = sink.width;
    const i64 jobs = X.n + (X.stored - 1) / LONGEST_ROW;
    for (i64 first = blockIdx.x * (i64)teams; first < jobs; first += gridDim.x * (i64)teams) {
        const i64 job = first + threadIdx.x / team, cut = (job - X.n + 1) * LONGEST_ROW;
        const i64 i = X.n <= job && job < jobs ? last_at_most(X.pointers, X.n, cut) : job;
        Row row = X.row(i);
        const bool is_whole = row.end - row.begin <= LONGEST_ROW;
        if (job >= X.n) row.begin = is_whole || row.begin == cut ? row.end : cut;
        if (!is_whole) row.end = min(row.end, (row.begin / LONGEST_ROW + 1) * LONGEST_ROW);
#pragma unroll 1
        for (int left = 0; left < width; left += across) {
            const int cell = left + member % across;
            Value sum = X.dot(row.begin + member / across, row.end, team / across, table + min(cell, width - 1), width);
            sum = team_sum(sum, team, across);
            if (member >= across || cell >= width || row.begin == row.end) continue;
            if (is_whole && !EXACT) sink.cells[i * width + cell] = sum;
            else sink.add(i * width + cell, sum);
        }
    }
}
