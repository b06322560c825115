// A CSR matrix read row by row, a team of threads to each. A bad index is never followed, and reads as NaN.
#pragma once
#include "sink.cuh"

// A longer row is cut at the multiples of this, and only its pieces need atomics.
[[maybe_unused]] constexpr i64 LONGEST_ROW = 256;

struct Row {
    i64 begin, end;
};

struct Piece {
    i64 i;
    Row row;
    bool is_whole;
};

template <typename Value, typename Index>
struct Entry {
    Value value;
    Index column;
};

template <typename Value, typename Stored, typename Index>
struct SparseRows {
    const Stored* values;
    const Index* pointers;
    const Index* columns;
    i64 n, d, stored;

    // Rows past the last are empty, so that a whole warp can loop together. Broken pointers give the entry -1.
    __device__ Row row(i64 i) const {
        if (i >= n) return {0, 0};
        const i64 begin = load(pointers + i), end = load(pointers + i + 1);
        if ((u64)begin > (u64)end || (u64)end > (u64)stored || (i == 0 && begin != 0)) return {-1, 0};
        return {begin, end};
    }

    // The first n pieces are the rows, or the beginnings of long ones. Each further piece begins at one cut.
    __device__ i64 pieces() const { return n + (stored - 1) / LONGEST_ROW; }

    __device__ Piece piece(i64 number) const {
        const i64 cut = (number - n + 1) * LONGEST_ROW;
        const i64 i = n <= number && number < pieces() ? last_at_most(pointers, n, cut) : number;
        Row own = row(i);
        const bool is_whole = own.end - own.begin <= LONGEST_ROW;
        if (number >= n) own.begin = is_whole || own.begin == cut ? own.end : cut;
        if (!is_whole) own.end = min(own.end, (own.begin / LONGEST_ROW + 1) * LONGEST_ROW);
        return {i, own, is_whole};
    }

    __device__ Entry<Value, Index> entry(i64 k) const {
        const Index column = load(columns + max(k, 0ll));
        const Value value = widened<Value>(load(values + max(k, 0ll)));
        const bool is_sound = k >= 0 && (u64)(i64)column < (u64)d;
        return {is_sound ? value : (Value)not_a_number(), is_sound ? column : (Index)0};
    }

    // The product of every `step`-th entry from `begin` on with one column of a row-major table.
    __device__ Value dot(i64 begin, i64 end, int step, const Value* column, i64 width) const {
        Value sum = 0;
#pragma unroll 2
        for (i64 k = begin; k < end; k += step) {
            const Entry<Value, Index> term = entry(k);
            sum = fma(term.value, load(column + term.column * width), sum);
        }
        return sum;
    }
};
