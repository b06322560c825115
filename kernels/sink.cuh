// Where sums go: straight to global memory, or through a tile in shared memory.
#pragma once
#include "values.cuh"

// Floating-point atomics round differently in each order. The deterministic mode therefore runs a kernel
// twice: MEASURE finds the largest exponent among each cell's terms, and EXACT adds the terms as fixed-point
// integers on that scale, in two limbs. finish.cu turns the limbs back into numbers.
enum Mode : i64 { ATOMIC, MEASURE, EXACT };

constexpr int NOT_FINITE = 0x7FF;

template <typename Value>
struct Sink {
    Value* out;  // row-major
    i64 width;
    Mode mode;
    int* exponents;
    u64* limbs;
    i64 limb_bits;  // few enough that no cell's sum can overflow

    __device__ int shift(int exponent) const { return limb_bits + 1022 - exponent; }

    __device__ void add(i64 row, i64 column, Value value) const {
        const i64 cell = row * width + column;
        if (mode == ATOMIC) {
            atomicAdd(out + cell, value);
        } else if (mode == MEASURE) {
            atomicMax(exponents + cell, __double2hiint(value) >> 20 & 0x7FF);
        } else if (exponents[cell] != NOT_FINITE) {
            const double scaled = scalbn((double)value, shift(exponents[cell])), whole = rint(scaled);
            atomicAdd(limbs + 2 * cell, (u64)(i64)whole);
            atomicAdd(limbs + 2 * cell + 1, (u64)(i64)rint((scaled - whole) * (1ll << limb_bits)));
        }
    }

    // Marks the result as wrong without a flag that the host would have to wait for.
    __device__ void spoil() const { add(0, 0, not_a_number()); }
};

extern __shared__ double tile_memory[];

// `columns` whole columns of the output, summed in shared memory. Other columns pass through to the sink.
// Every thread of the block must call `open` and `close`.
template <typename Value>
struct Tile {
    const Sink<Value>& sink;
    int rows, columns;
    i64 left;

    __device__ Value* cells() const { return (Value*)tile_memory; }

    __device__ void open(i64 first_column) {
        left = first_column;
        if (columns == 0) return;
        for (int k = threadIdx.x; k < rows * columns; k += BLOCK) cells()[k] = 0;
        __syncthreads();
    }

    __device__ void add(i64 row, i64 column, Value value) const {
        if ((u64)(column - left) < (u64)columns) {
            atomicAdd(cells() + (int)row * columns + (int)(column - left), value);
        } else {
            sink.add(row, column, value);
        }
    }

    // A thread empties the cells that it will clear in `open`, so no barrier is needed between the two.
    __device__ void close() const {
        if (columns == 0) return;
        __syncthreads();
        for (int k = threadIdx.x; k < rows * columns; k += BLOCK) {
            if (cells()[k] != 0) sink.add(k / columns, left + k % columns, cells()[k]);
        }
    }
};
