// Walks the entries of a CSR, CSC or COO matrix with 16-byte loads, an equal share to each block.
//
// A compressed matrix is cut along its merge path: every segment has `span` steps, where a step is an entry
// or the end of a row. So neither one huge row nor millions of empty ones can unbalance the blocks.
// "Owner" stands for a row of a CSR or a column of a CSC.
#pragma once
#include "sink.cuh"

enum SparseFormat { CSR, CSC, COO };

template <typename Index> struct Unsigned { typedef unsigned Type; };
template <> struct Unsigned<i64> { typedef u64 Type; };

struct Segment {
    i64 first_owner, last_owner, start, stop;
};

// A thread's neighbouring entries. All their indices are in range, and one that is absent has the value 0.
template <typename Value, typename Index, int N>
struct Entries {
    Index rows[N], columns[N];
    Value values[N];
    int to_come;  // entries of the segment, from this thread's first on
    bool is_empty;
};

template <typename Value, typename Stored, typename Index, SparseFormat FORMAT>
struct SparseMatrix {
    static constexpr int N = 16 / (sizeof(Stored) > sizeof(Index) ? sizeof(Stored) : sizeof(Index));
    static constexpr int BATCH = BLOCK * N;
    typedef Entries<Value, Index, N> Batch;

    const Stored* values;
    const Index* major;  // the pointers, or the rows of a COO
    const Index* minor;
    i64 aligned, n, d, stored, span, segments;

    // Every thread of the block must call `locate`, then `walk`.
    template <typename Sink>
    __device__ Segment locate(i64 number, const Sink& sink) const {
        if (FORMAT == COO) return {0, 0, number * span, min((number + 1) * span, stored)};
        __shared__ i64 owner_at[2], entry_at[2];
        const i64 owners = FORMAT == CSR ? n : d;
        if (threadIdx.x < 2) {
            const i64 cut = number + threadIdx.x, used = major[owners];
            if ((u64)used > (u64)stored || (cut == 0 && major[0] != 0)) sink.spoil();
            i64 low = cut == segments ? owners : 0, high = cut == 0 ? 0 : owners;
            while (low < high) {
                const i64 middle = high - (high - low) / 2;
                if (major[middle] <= cut * span - middle) low = middle;
                else high = middle - 1;
            }
            owner_at[threadIdx.x] = low;
            entry_at[threadIdx.x] = max(0ll, min(cut * span - low, min(used, stored)));
        }
        __syncthreads();
        const i64 passed = owner_at[1] - owner_at[0], entries = entry_at[1] - entry_at[0];
        if ((u64)passed > (u64)span || (u64)entries > (u64)span) {
            if (threadIdx.x == 0) sink.spoil();
            return {0, 0, 0, 0};
        }
        return {min(owner_at[0], owners - 1), min(owner_at[1] + 1, owners), entry_at[0], entry_at[1]};
    }

    // Calls visit(batch) on all threads together.
    template <typename Sink, typename Visit>
    __device__ void walk(const Segment& segment, const Sink& sink, Visit visit) const {
        // Starting on a multiple of 32 keeps each warp's reads within whole sectors.
        const i64 origin = segment.start & ~31ll;
        const int start = segment.start - origin, stop = segment.stop - origin;
        Owners owners(*this, segment, origin);
        int base = 0;
#pragma unroll 1
        do {
            const int first = base + threadIdx.x * N;
            Pack<Stored, N> numbers = {};
            Pack<Index, N> majors = {}, minors = {};
            if (aligned && start <= first && first + N <= stop) {
                numbers = Pack<Stored, N>::load(values + origin + first);
                minors = Pack<Index, N>::load(minor + origin + first);
                if (FORMAT == COO) majors = Pack<Index, N>::load(major + origin + first);
            } else if (first < stop) {
#pragma unroll
                for (int j = 0; j < N; ++j) {
                    if (first + j < start || first + j >= stop) continue;
                    numbers.at[j] = load(values + origin + first + j);
                    minors.at[j] = load(minor + origin + first + j);
                    if (FORMAT == COO) majors.at[j] = load(major + origin + first + j);
                }
            }
            Batch batch;
            batch.to_come = stop - first;
            batch.is_empty = first >= stop || first + N <= start;
            if (!all_below(minors, FORMAT == CSC ? n : d) || (FORMAT == COO && !all_below(majors, n))) {
                sink.spoil();
                minors = majors = {};
            }
            if (FORMAT != COO) owners.find(base, majors.at, sink);
#pragma unroll
            for (int j = 0; j < N; ++j) {
                batch.rows[j] = FORMAT == CSC ? minors.at[j] : majors.at[j];
                batch.columns[j] = FORMAT == CSC ? majors.at[j] : minors.at[j];
                batch.values[j] = widened<Value>(numbers.at[j]);
            }
            visit(batch);
            base += BATCH;
        } while (base < stop);
    }

  private:
    // The launcher widens the indices unless they can hold the extent.
    __device__ static bool all_below(const Pack<Index, N>& indices, i64 extent) {
        typedef typename Unsigned<Index>::Type Size;
        Size largest = indices.at[0];
#pragma unroll
        for (int j = 1; j < N; ++j) largest = max(largest, (Size)indices.at[j]);
        return largest < (Size)extent;
    }

    // Finds the owner of each entry. A thread takes one owner from a window of them, and marks its first entry and
    // any later one at which a warp begins. A running maximum within each warp then spreads the marks.
    // Marks only ever rise, so old ones do no harm; two sets of them take turns, which saves a barrier.
    // Within one long column of a CSC, batches need neither marks nor a barrier.
    struct Owners {
        const Index* pointers;
        const Index first_owner;
        const i64 origin;
        const int count, length;
        int window = -BLOCK, begin = 0, end = 0, covered = 0, turn = 0;
        int2 ahead = {};  // the column that goes on past the last marked batch, and its end

        struct Marks {
            Pack<int, N> entries[BLOCK];
            u64 ahead;
        };

        __device__ static Marks& marks_for(int turn) {
            __shared__ Marks both[2];
            return both[turn];
        }

        __device__ Owners(const SparseMatrix& X, const Segment& segment, i64 origin)
            : pointers(X.major + segment.first_owner), first_owner(segment.first_owner), origin(origin),
              count(segment.last_owner - segment.first_owner), length(segment.stop - origin) {
            if (FORMAT != COO) marks_for(0).entries[threadIdx.x] = marks_for(1).entries[threadIdx.x] = {};
            if (FORMAT == CSC && threadIdx.x < 2) marks_for(threadIdx.x).ahead = 0;
        }

        __device__ int within(Index pointer) const { return max(0ll, min(pointer - origin, (i64)length)); }

        template <typename Sink>
        __device__ void next_window(const Sink& sink) {
            __shared__ Index ends[BLOCK + 1];
            const int thread = threadIdx.x;
            window += BLOCK;
            const bool has_owner = window + thread < count;
            if (has_owner) ends[thread + 1] = load(pointers + window + thread + 1);
            if (thread == 0) ends[0] = load(pointers + window);
            __syncthreads();
            begin = end = 0;
            if (has_owner) {
                if (ends[thread + 1] < ends[thread]) sink.spoil();
                begin = within(ends[thread]), end = within(ends[thread + 1]);
            }
            covered = window + BLOCK < count ? within(ends[BLOCK]) : 0x7FFFFFFF;
            __syncthreads();
        }

        template <typename Sink>
        __device__ void find(int base, Index* found, const Sink& sink) {
            if (FORMAT == CSC && base + BATCH < ahead.y) {
#pragma unroll
                for (int j = 0; j < N; ++j) found[j] = first_owner + ahead.x;
                return;
            }
            Marks& marks = marks_for(turn ^= 1);
#pragma unroll 1
            for (;; next_window(sink)) {
                const int last = min(end - base, BATCH);
#pragma unroll 1
                for (int entry = max(begin - base, 0); entry < last; entry = (entry | (32 * N - 1)) + 1) {
                    atomicMax((int*)marks.entries + entry, window + threadIdx.x);  // broken pointers can overlap
                }
                if (covered > base + BATCH) break;
            }
            if (FORMAT == CSC && begin <= base + BATCH && base + BATCH < end) {
                atomicMax(&marks.ahead, (u64)end << 32 | window + threadIdx.x);
            }
            __syncthreads();
            if (FORMAT == CSC) ahead = make_int2(marks.ahead, marks.ahead >> 32);
            Pack<int, N> own;
            own.word = marks.entries[threadIdx.x].word;
#pragma unroll
            for (int j = 1; j < N; ++j) own.at[j] = max(own.at[j], own.at[j - 1]);
            int before = __shfl_up_sync(WHOLE_WARP, own.at[N - 1], 1);
            if (threadIdx.x % 32 == 0) before = 0;
#pragma unroll
            for (int step = 1; step < 32; step *= 2) before = max(before, __shfl_up_sync(WHOLE_WARP, before, step));
#pragma unroll
            for (int j = 0; j < N; ++j) found[j] = first_owner + max(before, own.at[j]);
        }
    };
};
