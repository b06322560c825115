// Reading X. Every struct that a kernel takes has only 8-byte fields, which launch.py packs in order.
#pragma once

typedef long long i64;
typedef unsigned long long u64;

constexpr int BLOCK = 256;  // threads in every block

// Asking for no more than this many blocks on a multiprocessor keeps ptxas from spilling to fit more.
constexpr int RESIDENT_BLOCKS = 3;

// In the order of STORED_TYPES in launch.py.
enum Stored : i64 { F32, F64, F16, I8, I16, I32, I64, U8, U16, U32, U64 };

__device__ inline float from_half(unsigned short bits) {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
    return value;
}

// A strided array of any real type, widened as it is read. All threads take the same branch.
struct Values {
    const void* data;
    Stored stored;
    i64 row_stride, column_stride;  // in elements

    template <typename Value>
    __device__ Value at(i64 row, i64 column = 0) const {
        const i64 k = row * row_stride + column * column_stride;
        if (stored == F32) return read<float>(k);
        if (sizeof(Value) == 4) return from_half(read<unsigned short>(k));
        if (stored == F64) return read<double>(k);
        if (stored == F16) return from_half(read<unsigned short>(k));
        if (stored == I8) return read<signed char>(k);
        if (stored == I16) return read<short>(k);
        if (stored == I32) return read<int>(k);
        if (stored == I64) return read<i64>(k);
        if (stored == U8) return read<unsigned char>(k);
        if (stored == U16) return read<unsigned short>(k);
        if (stored == U32) return read<unsigned>(k);
        return read<u64>(k);
    }

    template <typename Type>
    __device__ Type read(i64 k) const { return __ldg((const Type*)data + k); }
};

__device__ inline i64 first_in_grid() { return blockIdx.x * (i64)BLOCK + threadIdx.x; }
__device__ inline i64 grid_size() { return gridDim.x * (i64)BLOCK; }
__device__ inline double not_a_number() { return __longlong_as_double(0x7FF8000000000000ll); }
