// The squared norm of each row of X @ factor, for a CSR.
#include "rows.cuh"

// BY_PAIRS, the table is factor @ factor.T, and the work is a row's pairs of entries. Otherwise it is the factor.
template <typename Value, typename Stored, typename Index, bool BY_PAIRS>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
quadratic_forms(SparseRows<Value, Stored, Index> X, const Value* table, i64 width, i64 team_size, Value* out) {
    const int team = team_size, member = threadIdx.x % team, teams = BLOCK / team;
    for (i64 first = blockIdx.x * (i64)teams; first < X.n; first += gridDim.x * (i64)teams) {
        const i64 i = first + threadIdx.x / team;
        const Row row = X.row(i);
        Value sum = 0;
        if (BY_PAIRS) {
            for (i64 k = row.begin + member; k < row.end; k += team) {
                const Entry<Value, Index> own = X.entry(k);
                const Value* line = table + own.column * width;
                sum += own.value * (own.value * load(line + own.column) + 2 * X.dot(k + 1, row.end, 1, line, 1));
            }
        } else {
            for (i64 j = member; j < width; j += team) {
                const Value coordinate = X.dot(row.begin, row.end, 1, table + j, width);
                sum = fma(coordinate, coordinate, sum);
            }
        }
        sum = team_sum(sum, team);
        if (member == 0 && i < X.n) out[i] = sum < 0 ? 0 : sum;
    }
}
