// Where sums go: straight to global memory, or through a tile in shared memory.
#pragma once
#include "values.cuh"

enum { NOT_FINITE = 0x7FF };

// Floating-point atomics round differently in each order. An EXACT kernel therefore runs twice: `measuring`, it
// finds the largest exponent among each cell's terms; then it adds the terms as fixed-point integers on that
// scale, in two limbs. finish.cu turns the limbs back into numbers.
template <typename Value, bool EXACT>
struct Sink {
    Value* cells;  // row-major
    i64 width, size;
    i64 replicas;  // a power of two; blocks take different ones, so that a small output is not fought over
    i64 measuring;
    int* exponents;
    u64* limbs;
    i64 limb_bits;  // few enough that no cell's sum can overflow

    __device__ void choose_replica() { cells += (blockIdx.x & (replicas - 1)) * size; }

    __device__ int shift(int exponent) const { return limb_bits + 1022 - exponent; }

    __device__ void add(i64 cell, Value value) const {
        if (!EXACT) {
            atomicAdd(cells + cell, value);
        } else if (measuring) {
            atomicMax(exponents + cell, __double2hiint(value) >> 20 & 0x7FF);
        } else if (exponents[cell] != NOT_FINITE) {
            const double scaled = scalbn((double)value, shift(exponents[cell])), whole = rint(scaled);
            atomicAdd(limbs + 2 * cell, (u64)(i64)whole);
            atomicAdd(limbs + 2 * cell + 1, (u64)(i64)rint((scaled - whole) * (1ll << limb_bits)));
        }
    }

    // Marks the result as wrong without a flag that the host would have to wait for.
    __device__ void spoil() const { add(0, not_a_number()); }
};

extern __shared__ double tile_memory[];

// `columns` whole columns of the output, summed in shared memory; or, unless TILED, nothing.
// Every thread of the block must call `open` and `close`.
template <typename Value, bool EXACT, bool TILED>
struct Tile {
    const Sink<Value, EXACT>& sink;
    int rows, columns;
    i64 left;

    __device__ Value* cells() const { return (Value*)tile_memory; }

    __device__ void open(i64 first_column) {
        left = first_column;
        if (TILED) {
#pragma unroll 1
            for (int k = threadIdx.x; k < rows * columns; k += BLOCK) cells()[k] = 0;
            __syncthreads();
        }
    }

    // `column` counts from `left`.
    __device__ void add(i64 row, int column, Value value) const {
        if (TILED) atomicAdd(cells() + ((int)row * columns + column), value);
        else sink.add(row * sink.width + left + column, value);
    }

    // A thread empties the cells that it will clear in `open`, so no barrier is needed between the two.
    __device__ void close() const {
        if (TILED) {
            __syncthreads();
#pragma unroll 1
            for (int k = threadIdx.x; k < rows * columns; k += BLOCK) {
                if (cells()[k] != 0) sink.add(k / columns * sink.width + left + k % columns, cells()[k]);
            }
        }
    }
};
