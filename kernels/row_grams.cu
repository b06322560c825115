// For each wanted row of a CSR, the sum of x * t * t' over its entries x and their lines t of a table.
#include "rows.cuh"

constexpr int SIDE = 2;  // of the tile that a thread sums

// A thread takes one tile of the lower half of one row's matrix, so the order of each sum is fixed.
template <typename Value, typename Stored, typename Index>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
row_grams(SparseRows<Value, Stored, Index> X, const Value* table, i64 factors, const bool* is_wanted, Value* out) {
    const int k = factors, across = (k + SIDE - 1) / SIDE, tiles = across * (across + 1) / 2;
    for (i64 job = first_in_grid(); job < X.n * tiles; job += grid_size()) {
        const i64 i = job / tiles;
        if (!is_wanted[i]) continue;
        int top = 0, left = job % tiles;
        while (left > top) left -= ++top;
        const int down[SIDE] = {SIDE * top, min(SIDE * top + 1, k - 1)}, along[SIDE] = {SIDE * left, min(SIDE * left + 1, k - 1)};
        const Row row = X.row(i);
        Value sums[SIDE * SIDE] = {};
#pragma unroll 2
        for (i64 place = row.begin; place < row.end; ++place) {
            const Entry<Value, Index> entry = X.entry(place);
            const Value* const line = table + entry.column * (i64)k;
#pragma unroll
            for (int cell = 0; cell < SIDE * SIDE; ++cell) {
                sums[cell] = fma(entry.value * load(line + down[cell / SIDE]), load(line + along[cell % SIDE]), sums[cell]);
            }
        }
#pragma unroll
        for (int cell = 0; cell < SIDE * SIDE; ++cell) {
            const int a = down[cell / SIDE], b = along[cell % SIDE];
            if (b <= a) out[(i * k + a) * k + b] = out[(i * k + b) * k + a] = sums[cell];
        }
    }
}
