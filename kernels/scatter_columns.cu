// S @ X for dense X in Fortran order, which is also X @ S.T for samples in C order. B must be below 2^31.
//
// A warp takes 32 N rows of a stripe of WIDTH columns. Each lane hashes N of those rows, and shuffles hand the
// buckets round. Neighbouring lanes hold the same row of neighbouring columns, so even without a tile their
// atomics share a sector: that is the case for a few very long samples, whose B is large.
#include "generator.cuh"
#include "sink.cuh"

constexpr unsigned SIGN = 0x80000000u;

template <typename Value, typename Stored, bool ALIGNED, bool STACKED, int WIDTH, bool TILED, bool EXACT>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value, EXACT || STACKED>)
scatter_columns(Hashing<Value> S, DenseMatrix<Stored> X, i64 height, i64 buckets, Sink<Value, EXACT> sink) {
    typedef Fragment<Stored, ALIGNED> Own;
    constexpr int N = Own::N, TEAM = 32 / WIDTH, MOST_AHEAD = ALIGNED && N <= 4 ? 4 : 2;
    constexpr int AHEAD = WIDTH < MOST_AHEAD ? WIDTH : MOST_AHEAD;  // loads that are in flight together
    const int lane = threadIdx.x % 32, member = lane / WIDTH, place = lane % WIDTH;
    const i64 across = (X.d + WIDTH - 1) / WIDTH, patches = across * ((X.n + height - 1) / height);
    sink.choose_replica();
    Tile<Value, EXACT, TILED> tile = {sink, (int)buckets, WIDTH, 0};
    for (i64 patch = blockIdx.x; patch < patches; patch += gridDim.x) {
        const i64 top = patch / across * height, bottom = min(top + height, X.n), left = patch % across * WIDTH;
        const Stored* line = X.data + min(left + place, X.d - 1) * X.across;
        tile.open(left);
#pragma unroll 1
        for (i64 start = top + threadIdx.x / 32 * 32 * N; start < bottom; start += BLOCK * N) {
            const int length = min(bottom - start, 32ll * N), rows = left + place < X.d ? length : 0;
            const Stored* window = line + (ALIGNED ? start : start * X.down);
            S.template for_each_layer<STACKED>([&](const Layer<Value>& layer) {
                unsigned codes[N];
#pragma unroll
                for (int j = 0; j < N; ++j) {
                    Value entry;
                    codes[j] = layer.place(start + lane / TEAM * TEAM * N + Own::place(lane % TEAM, TEAM, j), entry);
                    if (entry < 0) codes[j] |= SIGN;
                }
#pragma unroll 1
                for (int run = 0; run < WIDTH; run += AHEAD) {
                    Own fragments[AHEAD];
#pragma unroll
                    for (int k = 0; k < AHEAD; ++k) {
                        fragments[k].read(window, X.down, (run + k) * TEAM * N, length, member, TEAM);
                    }
#pragma unroll
                    for (int k = 0; k < AHEAD; ++k) {
#pragma unroll
                        for (int j = 0; j < N; ++j) {
                            const unsigned code = __shfl_sync(WHOLE_WARP, codes[j], (run + k) * TEAM + member);
                            const Value entry = code & SIGN ? -layer.weight : layer.weight;
                            const Value term = entry * widened<Value>(fragments[k].values.at[j]);
                            if ((run + k) * TEAM * N + Own::place(member, TEAM, ALIGNED ? 0 : j) < rows) {
                                tile.add(code & ~SIGN, place, term);
                            }
                        }
                    }
                }
            });
        }
        tile.close();
    }
}
