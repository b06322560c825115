// One level of a prefix sum. A thread takes a span of the counts.
#include "values.cuh"

constexpr i64 SPAN = 64;

// It writes each span's total. Or, if it `finishes`, `totals` has the sum of all before each span, and every count
// becomes the sum of those before it.
template <typename Index>
__global__ void __launch_bounds__(BLOCK, RESIDENT<float>)
prefix_sums(Index* counts, i64 length, Index* totals, i64 finishes) {
    for (i64 span = first_in_grid(); span * SPAN < length; span += grid_size()) {
        Index sum = finishes && totals ? totals[span] : 0;
        for (i64 k = span * SPAN; k < min(length, (span + 1) * SPAN); ++k) {
            const Index count = counts[k];
            if (finishes) counts[k] = sum;
            sum += count;
        }
        if (!finishes) totals[span] = sum;
    }
}
