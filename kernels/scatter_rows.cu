// S @ X for dense X in C order. A team of threads spans a row: one hash serves all its values, and the team's
// atomics fall on neighbouring cells.
//
// If ALIGNED, a thread holds neighbouring values, whose own cells would lie apart from the next thread's. So a row
// of the sink is kept in N planes, one for each place in a fragment, and finish.cu interleaves them.
#include "generator.cuh"
#include "sink.cuh"

template <typename Value, typename Stored, bool ALIGNED, bool STACKED, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT || STACKED>)
scatter_rows(Hashing<Value> S, DenseMatrix<Stored> X, i64 team_size, i64 height, Sink<Value, EXACT> sink) {
    typedef Fragment<Stored, ALIGNED> Own;
    constexpr int N = Own::N, AHEAD = ALIGNED && N <= 4 ? 4 : 2;  // rows whose loads are in flight together
    const int team = team_size, member = threadIdx.x % team, teams = BLOCK / team;
    const i64 across = (X.d + team * N - 1) / (team * N), patches = across * ((X.n + height - 1) / height);
    sink.choose_replica();
    for (i64 patch = blockIdx.x; patch < patches; patch += gridDim.x) {
        const i64 top = patch / across * height, bottom = min(top + height, X.n), left = patch % across * team * N;
        const i64 column = left + Own::place(member, team, 0);
        const i64 first_cell = ALIGNED ? column / N : column, step = ALIGNED ? X.d / N : team;
        const Stored* window = X.data + left * X.across;
        const int length = min(X.d - left, (i64)team * N);
        if (column >= X.d) continue;
#pragma unroll 1
        for (i64 row = top + threadIdx.x / team; row < bottom; row += AHEAD * teams) {
            Own fragments[AHEAD];
#pragma unroll
            for (int k = 0; k < AHEAD; ++k) {
                fragments[k].read(window + min(row + k * teams, bottom - 1) * X.down, X.across, 0, length, member, team);
            }
            S.template for_each_layer<STACKED>([&](const Layer<Value>& layer) {
#pragma unroll
                for (int k = 0; k < AHEAD; ++k) {
                    // Past the bottom, the last row counts with weight 0. A branch would hold its load back.
                    Value entry;
                    const i64 cell = layer.place(min(row + k * teams, bottom - 1), entry) * X.d + first_cell;
                    if (k && row + k * teams >= bottom) entry = 0;
#pragma unroll
                    for (int j = 0; j < N; ++j) {
                        if (!ALIGNED && j && column + j * step >= X.d) break;
                        sink.add(cell + j * step, entry * widened<Value>(fragments[k].values.at[j]));
                    }
                }
            });
        }
    }
}
