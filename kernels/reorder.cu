// Moves the entries of a checked CSC or COO into a CSR, or looks for repeats, a sorted chunk of them at a time.
#include "values.cuh"

enum Stage { COUNT, CHECK, PLACE, ADVANCE, FIND_CUTS, FIND_REPEATS };

// `keys` are the rows of the entries. `others` are the columns of a COO, or else the pointers of the d columns of a CSC.
template <typename Bits, typename Index>
struct Entries {
    const Bits* values;  // copied as plain bits
    const Index *keys, *others;
    i64 is_coo, d;

    __device__ i64 column(i64 k) const { return is_coo ? load(others + k) : last_at_most(others, d, k); }
};

// The entries from `start` on, with the order that sorts them by key, and then by place.
template <typename Index>
struct Chunk {
    const i64* order;
    i64 start, size;

    __device__ i64 entry(i64 p) const { return start + min((u64)load(order + p), (u64)size - 1); }

    // Short of memory, the sort of some releases of CuPy fails without a word.
    __device__ bool is_sorted_at(const Index* keys, i64 p) const {
        if ((u64)load(order + p) >= (u64)size) return false;
        if (p == 0) return true;
        const Index key = load(keys + entry(p)), before = load(keys + entry(p - 1));
        return before < key || (before == key && entry(p - 1) < entry(p));
    }

    // How many entries with the same key come before place p.
    __device__ i64 rank(const Index* keys, i64 p) const {
        const Index key = load(keys + entry(p));
        i64 low = 0, high = p;
        while (low < high) {
            const i64 middle = (low + high) / 2;
            if (load(keys + entry(middle)) < key) low = middle + 1;
            else high = middle;
        }
        return p - low;
    }
};

template <int BYTES> struct Counter { typedef unsigned Type; };
template <> struct Counter<8> { typedef u64 Type; };

struct Findings {
    bool is_unsorted, has_repeats;
};

// `cursors` are the rows' counts, and later where their next entries go. For FIND_CUTS they receive the starts of the
// columns that hold every `chunk.start`-th entry.
template <typename Bits, typename Index>
__global__ void __launch_bounds__(BLOCK, RESIDENT<float>)
reorder(i64 stage, Entries<Bits, Index> X, Chunk<Index> chunk, Index* cursors, Bits* values, Index* columns,
        Findings* findings) {
    if ((stage == PLACE || stage == ADVANCE) && findings->is_unsorted) return;
    for (i64 p = first_in_grid(); p < chunk.size; p += grid_size()) {
        if (stage == FIND_CUTS) {
            cursors[p] = load(X.others + X.column(p * chunk.start));
        } else if (stage == COUNT) {
            atomicAdd((typename Counter<sizeof(Index)>::Type*)cursors + load(X.keys + p), 1);
        } else if (stage == CHECK) {
            if (!chunk.is_sorted_at(X.keys, p)) findings->is_unsorted = true;
        } else if (stage == FIND_REPEATS) {
            if (p == 0 || load(X.keys + chunk.entry(p)) != load(X.keys + chunk.entry(p - 1))) continue;
            if (X.column(chunk.entry(p)) == X.column(chunk.entry(p - 1))) findings->has_repeats = true;
        } else {
            const i64 k = chunk.entry(p), row = load(X.keys + k);
            if (stage == PLACE) {
                const i64 place = cursors[row] + chunk.rank(X.keys, p);
                values[place] = load(X.values + k);
                columns[place] = X.column(k);
            } else if (p + 1 == chunk.size || load(X.keys + chunk.entry(p + 1)) != row) {
                cursors[row] += chunk.rank(X.keys, p) + 1;
            }
        }
    }
}
