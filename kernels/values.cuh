// Reading X. Every struct that a kernel takes has only 8-byte fields, which launch.py packs in order.
#pragma once

typedef long long i64;
typedef unsigned long long u64;

constexpr int BLOCK = 256;  // threads in every block
enum : unsigned { WHOLE_WARP = ~0u };

// The blocks that make half a multiprocessor's threads, from sm_75 to sm_90. Four leave 64 registers to each
// thread. The code for older and newer architectures would spill, so they ask for two.
#if __CUDA_ARCH__ == 800 || __CUDA_ARCH__ == 900
constexpr int HALF_FULL = 4;
#elif __CUDA_ARCH__ > 800 && __CUDA_ARCH__ < 900
constexpr int HALF_FULL = 3;
#else
constexpr int HALF_FULL = 2;
#endif

// Blocks that must fit on a multiprocessor. Kernels in double, and the ROOMY ones, would spill if more did.
template <typename Value, bool ROOMY = false>
constexpr int RESIDENT = sizeof(Value) == 4 && !ROOMY ? HALF_FULL : 2;

// A float or a double as a field of a struct, so that float kernels need no double.
template <typename Value>
struct alignas(8) Number {
    Value value;
};

struct float16 {
    unsigned short bits;
};
struct bfloat16 {
    unsigned short bits;
};

template <typename Value, typename Stored>
__device__ inline Value widened(Stored value) { return value; }

template <typename Value>
__device__ inline Value widened(float16 half) {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(half.bits));
    return value;
}

template <typename Value>
__device__ inline Value widened(bfloat16 half) { return __uint_as_float((unsigned)half.bits << 16); }

template <typename Of, int BYTES> struct Word;
template <typename Of> struct Word<Of, 1> { typedef unsigned char Type; };
template <typename Of> struct Word<Of, 2> { typedef unsigned short Type; };
template <typename Of> struct Word<Of, 4> { typedef unsigned Type; };
template <typename Of> struct Word<Of, 8> { typedef uint2 Type; };
template <typename Of> struct Word<Of, 16> { typedef uint4 Type; };
template <> struct Word<float, 4> { typedef float Type; };
template <> struct Word<float, 8> { typedef float2 Type; };
template <> struct Word<float, 16> { typedef float4 Type; };
template <> struct Word<double, 8> { typedef double Type; };
template <> struct Word<double, 16> { typedef double2 Type; };

// N neighbouring values, which one instruction loads from an address that is a multiple of their size.
template <typename Type, int N>
union Pack {
    Type at[N];
    typename Word<Type, sizeof(Type) * N>::Type word;

    __device__ static Pack load(const Type* address) {
        Pack pack;
        pack.word = __ldg((const decltype(word)*)address);
        return pack;
    }
};

template <typename Type>
__device__ inline Type load(const Type* address) { return Pack<Type, 1>::load(address).at[0]; }

// A thread's fragment of a line of a dense matrix, of which `team` threads take N values each. If ALIGNED, they are
// neighbours and come in one load; else the team takes them in turn. Either way it reads adjacent memory.
template <typename Stored, bool ALIGNED>
struct Fragment;

template <typename Stored>
struct Fragment<Stored, true> {
    static constexpr int N = sizeof(Stored) == 1 ? 8 : 16 / sizeof(Stored);
    Pack<Stored, N> values;

    __device__ static int place(int member, int, int j) { return member * N + j; }

    // `line` points at the team's window, `length` values long. Places past its end read its last values again,
    // so that no load waits behind a branch.
    __device__ void read(const Stored* line, i64, int start, int length, int member, int) {
        values = Pack<Stored, N>::load(line + min(start + member * N, length - N));
    }
};

template <typename Stored>
struct Fragment<Stored, false> {
    static constexpr int N = 4;
    struct {
        Stored at[N];
    } values;

    __device__ static int place(int member, int team, int j) { return member + j * team; }

    __device__ void read(const Stored* line, i64 stride, int start, int length, int member, int team) {
#pragma unroll
        for (int j = 0; j < N; ++j) values.at[j] = load(line + min(start + place(member, team, j), length - 1) * stride);
    }
};

template <typename Stored>
struct DenseMatrix {
    const Stored* data;
    i64 n, d, down, across;  // strides are in elements

    template <typename Value>
    __device__ Value at(i64 row, i64 column) const { return widened<Value>(load(data + row * down + column * across)); }
};

__device__ inline i64 first_in_grid() { return blockIdx.x * (i64)BLOCK + threadIdx.x; }
__device__ inline i64 grid_size() { return gridDim.x * (i64)BLOCK; }
__device__ inline float not_a_number() { return __int_as_float(0x7FC00000); }

// The sum over lanes that are `apart` apart within a team. Both are powers of two, and the whole warp must call it.
template <typename Value>
__device__ inline Value team_sum(Value value, int team, int apart = 1) {
#pragma unroll 1
    for (int step = apart; step < team; step *= 2) value += __shfl_xor_sync(WHOLE_WARP, value, step);
    return value;
}

// Which of `count` rows holds that entry: the last whose pointer is at most it.
template <typename Index>
__device__ inline i64 last_at_most(const Index* pointers, i64 count, i64 entry) {
    i64 low = 0, high = count - 1;
    while (low < high) {
        const i64 middle = high - (high - low) / 2;
        if (load(pointers + middle) <= entry) low = middle;
        else high = middle - 1;
    }
    return low;
}
