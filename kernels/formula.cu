// Any short formula of a few arrays, cell by cell, or its sums or maxima down the columns.
//
// The formula is data, so one compilation serves every small step of every solver. formulas.py writes it.
#include "sink.cuh"

enum Kind { CONSTANT, ROW_NUMBER, BOOLEAN, SINGLE, DOUBLE };
enum Operation {
    ADD = 1, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, LESS, LESS_EQUAL, EQUAL, WHERE, ABSOLUTE, ROOT, EXP, LOG, POWER
};
enum Reduction { NONE, SUMS, MAXIMA };

constexpr int MOST_OPERANDS = 8;

// A stride of zero broadcasts it. A constant keeps its bits in place of an address.
template <typename Value>
struct Operand {
    u64 address;
    i64 down, across, kind;

    __device__ Value read(i64 i, i64 j) const {
        const i64 cell = i * down + j * across;
        if (kind == SINGLE) return ((const float*)address)[cell];
        if (kind == BOOLEAN) return ((const unsigned char*)address)[cell] != 0;
        if constexpr (sizeof(Value) == 4) return __uint_as_float(address);
        else return kind == DOUBLE ? ((const double*)address)[cell] : kind == ROW_NUMBER ? cell : __longlong_as_double(address);
    }

    __device__ void write(i64 i, i64 j, Value value) const {
        const i64 cell = i * down + j * across;
        if (kind == BOOLEAN) ((unsigned char*)address)[cell] = value != 0;
        else if (kind == SINGLE) ((float*)address)[cell] = value;
        else ((Value*)address)[cell] = value;
    }
};

// As in NumPy, NaN wins.
template <typename Value>
__device__ inline Value larger(Value a, Value b) { return a > b || a != a ? a : b; }

template <typename Value>
__device__ inline Value operate(int operation, Value a, Value b, Value c) {
    if (operation == MULTIPLY) return a * b;
    if (operation == ADD) return a + b;
    if (operation == SUBTRACT) return a - b;
    if (operation == WHERE) return a != 0 ? b : c;
    if (operation == MAXIMUM) return larger(a, b);
    if (operation == MINIMUM) return -larger(-a, -b);
    if (operation == LESS) return a < b;
    if (operation == LESS_EQUAL) return a <= b;
    if (operation == EQUAL) return a == b;
    if (operation == ABSOLUTE) return fabs(a);
    if (operation == DIVIDE) return a / b;
    if (operation == ROOT) return sqrt(a);
    return operation == EXP ? exp(a) : operation == LOG ? log(a) : pow(a, b);
}

// The operands take the first slots, and each step's result the next. A step is 16 bits: an operation and three slots.
template <typename Value>
struct Program {
    Operand<Value> operands[MOST_OPERANDS];
    i64 operand_count;
    u64 steps[3];

    __device__ Value run(i64 i, i64 j, Value* slots) const {
        Value last = 0;
#pragma unroll
        for (int k = 0; k < MOST_OPERANDS; ++k) {
            if (k < operand_count) slots[k * BLOCK] = last = operands[k].read(i, j);
        }
        u64 now = steps[0], next = steps[1], later = steps[2];
#pragma unroll 1
        for (int slot = operand_count; now; ++slot) {
            const Value a = slots[(now >> 4 & 15) * BLOCK], b = slots[(now >> 8 & 15) * BLOCK];
            slots[slot * BLOCK] = last = operate(now & 15, a, b, slots[(now >> 12 & 15) * BLOCK]);
            now = now >> 16 | next << 48, next = next >> 16 | later << 48, later >>= 16;
        }
        return last;
    }
};

// A job is one of `parts` interleaved sets of rows, in a stripe of up to BLOCK columns. A reduction writes one row of
// `out` for each part. The order of its terms follows from the shape alone.
template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
formula(Program<Value> program, i64 n, i64 d, i64 parts, i64 reduction, Operand<Value> out) {
    Value* const slots = (Value*)tile_memory + threadIdx.x;
    const int across = min(d, (i64)BLOCK), down = BLOCK / across, line = threadIdx.x / across;
    const i64 jobs = (d + across - 1) / across * parts;
    for (i64 job = blockIdx.x; job < jobs; job += gridDim.x) {
        const i64 part = job % parts, j = job / parts * across + threadIdx.x % across;
        Value total = reduction == MAXIMA ? __uint_as_float(0xFF800000) : 0;
#pragma unroll 1
        for (i64 i = line < down && j < d ? part * down + line : n; i < n; i += parts * down) {
            const Value value = program.run(i, j, slots);
            if (reduction == NONE) out.write(i, j, value);
            total = reduction == MAXIMA ? larger(total, value) : total + value;
        }
        if (reduction == NONE) continue;
        slots[0] = total;
        __syncthreads();
        if (line == 0 && j < d) {
#pragma unroll 1
            for (int other = 1; other < down; ++other) {
                total = reduction == MAXIMA ? larger(total, slots[other * across]) : total + slots[other * across];
            }
            out.write(part, j, total);
        }
        __syncthreads();
    }
}
