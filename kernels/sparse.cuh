// Walks the entries of a CSR, CSC or COO matrix with coalesced reads, an equal share to each block.
//
// A compressed matrix is cut along its merge path: every segment has `span` steps, where a step is an entry
// or the end of a row. So neither one huge row nor millions of empty ones can unbalance the blocks.
// "Owner" stands for a row of a CSR or a column of a CSC.
#pragma once
#include "sink.cuh"

enum Layout : i64 { CSR, CSC, COO };

struct Segment {
    i64 first_owner, last_owner, start, stop;
};

template <typename Value, typename Index>
struct SparseMatrix {
    Values values;
    const Index* major;  // the pointers, or the rows of a COO
    const Index* minor;
    Layout layout;
    i64 n, d, stored, span, segments;

    __device__ i64 owners() const { return layout == CSR ? n : d; }

    // Every thread of the block must call `locate`, then `walk`.
    __device__ Segment locate(i64 number, const Sink<Value>& sink) const {
        if (layout == COO) return {0, 0, number * span, min((number + 1) * span, stored)};
        __shared__ i64 owner_at[2], entry_at[2];
        if (threadIdx.x < 2) {
            const i64 cut = number + threadIdx.x, used = major[owners()];
            if ((u64)used > (u64)stored || (cut == 0 && major[0] != 0)) sink.spoil();
            i64 low = cut == segments ? owners() : 0, high = cut == 0 ? 0 : owners();
            while (low < high) {
                const i64 middle = high - (high - low) / 2;
                if (major[middle] <= cut * span - middle) low = middle;
                else high = middle - 1;
            }
            owner_at[threadIdx.x] = low;
            entry_at[threadIdx.x] = max(0ll, min(cut * span - low, min(used, stored)));
        }
        __syncthreads();
        if (owner_at[1] < owner_at[0] || entry_at[1] < entry_at[0]) {
            if (threadIdx.x == 0) sink.spoil();
            return {0, 0, 0, 0};
        }
        return {owner_at[0], min(owner_at[1] + 1, owners()), entry_at[0], entry_at[1]};
    }

    // Calls visit(present, row, column, value) on all threads together, so `visit` may hold barriers.
    template <typename Visit>
    __device__ void walk(const Segment& segment, const Sink<Value>& sink, Visit visit) const {
        __shared__ Index ends[BLOCK];  // where each owner of the current window ends
        const int thread = threadIdx.x;
        i64 owner = segment.first_owner, start = segment.start;
        do {
            const int window = min((i64)BLOCK, segment.last_owner - owner);
            i64 stop = segment.stop;
            if (layout != COO) {
                if (thread < window) ends[thread] = major[owner + 1 + thread];
                __syncthreads();
                if (thread < window && ends[thread] < (thread ? ends[thread - 1] : major[owner])) sink.spoil();
                if (owner + window < segment.last_owner) stop = max(start, min(stop, (i64)ends[window - 1]));
            }
            // Starting on a multiple of 32 keeps each warp's reads within whole sectors.
            for (i64 base = start < stop ? start & ~31ll : stop; base < stop; base += BLOCK) {
                const i64 k = base + thread;
                bool present = start <= k && k < stop;
                i64 row = 0, column = 0;
                Value value = 0;
                if (present) {
                    const i64 first = layout == COO ? __ldg(major + k) : owner + owner_within(ends, window, k);
                    const i64 second = __ldg(minor + k);
                    row = layout == CSC ? second : first;
                    column = layout == CSC ? first : second;
                    value = values.at<Value>(k);
                    present = (u64)row < (u64)n && (u64)column < (u64)d;
                    if (!present) sink.spoil();
                }
                visit(present, row, column, value);
            }
            if (layout != COO) __syncthreads();
            owner += window;
            start = stop;
        } while (owner < segment.last_owner);
    }

    __device__ static int owner_within(const Index* ends, int window, i64 entry) {
        int low = 0, high = window - 1;
        while (low < high) {
            const int middle = (low + high) / 2;
            if (ends[middle] <= entry) low = middle + 1;
            else high = middle;
        }
        return low;
    }
};
