// HALS: cycles of coordinate descent on each row x of a factor, in place, towards the least x'Gx/2 - p'x with x >= 0.
#include "sink.cuh"

// A team takes a row. Each of its threads reads and writes only its own entries of it, so they need no barrier.
// The Gram matrix is in shared memory if it fits a tile.
template <typename Value, bool TILED>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
descend(DenseMatrix<Value> factor, DenseMatrix<Value> products, const Value* gram, i64 cycles, i64 team_size) {
    const int k = factor.d, team = team_size, member = threadIdx.x % team, teams = BLOCK / team;
    Value* const tile = (Value*)tile_memory;
    if (TILED) {
#pragma unroll 1
        for (int cell = threadIdx.x; cell < k * k; cell += BLOCK) tile[cell] = load(gram + cell);
        __syncthreads();
    }
    for (i64 first = blockIdx.x * (i64)teams; first < factor.n; first += gridDim.x * (i64)teams) {
        const i64 i = first + threadIdx.x / team;
        Value* const x = const_cast<Value*>(factor.data) + i * factor.down;
        const int length = i < factor.n ? k : 0;
#pragma unroll 1
        for (int step = 0; step < cycles * k; ++step) {
            const int j = step % k;
            const Value* const line = TILED ? tile + j * k : gram + (i64)j * k;
            Value fitted = 0;
#pragma unroll 2
            for (int other = member; other < length; other += team) fitted = fma(line[other], x[other * factor.across], fitted);
            fitted = team_sum(fitted, team);
            if (j < length && j % team == member && line[j] > 0) {
                const Value moved = x[j * factor.across] + (products.template at<Value>(i, j) - fitted) / line[j];
                x[j * factor.across] = moved < 0 ? 0 : moved;
            }
        }
    }
}
