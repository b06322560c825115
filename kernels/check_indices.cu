// Looks over the structure of a CSR in one launch.
#include "values.cuh"

struct Verdict {
    i64 used;  // the last pointer
    bool is_broken, may_repeat;
};

// The indices may repeat unless they rise within each row.
template <typename Index>
__global__ void __launch_bounds__(BLOCK, RESIDENT<float>)
check_indices(const Index* pointers, const Index* columns, i64 n, i64 d, i64 stored, Verdict* verdict) {
    const i64 used = load(pointers + n);
    if (first_in_grid() == 0) {
        verdict->used = used;
        if (load(pointers) != 0 || used > stored) verdict->is_broken = true;
    }
    for (i64 i = first_in_grid(); i < n; i += grid_size()) {
        if (load(pointers + i + 1) < load(pointers + i)) verdict->is_broken = true;
    }
    for (i64 k = first_in_grid(); k < min(used, stored); k += grid_size()) {
        const Index column = load(columns + k);
        if ((u64)(i64)column >= (u64)d) verdict->is_broken = true;
        if (k && column <= load(columns + k - 1) && load(pointers + last_at_most(pointers, n, k)) != k) {
            verdict->may_repeat = true;
        }
    }
}
