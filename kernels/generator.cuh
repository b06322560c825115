// The generator of docs/generator.md. It must match the CPU's to the bit.
#pragma once
#include "values.cuh"

constexpr u64 GAMMA = 0x9E3779B97F4A7C15ull;

__device__ inline u64 word(u64 key, u64 counter) {
    u64 z = counter * GAMMA + (key + GAMMA);
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ z >> 27) * 0x94D049BB133111EBull;
    return z ^ z >> 31;
}

// One layer of a CountSketch: `size` rows from `first` on.
template <typename Value>
struct Layer {
    u64 key;  // with the operator's first column folded in
    i64 first, size;
    Value weight;

    // The bucket of a row of X, and that row's entry of S.
    __device__ i64 place(i64 row, Value& entry) const {
        const u64 bits = word(key, row);
        entry = bits & 1 ? -weight : weight;
        return first + __umul64hi(bits, size);
    }
};

// A CountSketch, or the identity if `size` is 0.
template <typename Value>
struct Hashing {
    u64 root, first_key, offset;
    i64 layers, size, longer;  // each layer has `size` rows, and the first `longer` have one more
    Number<Value> weight;

    // A kernel that knows of only one layer saves the loop.
    template <bool STACKED = true, typename Visit>
    __device__ void for_each_layer(Visit visit) const {
        Layer<Value> layer = {first_key + offset * GAMMA, 0, size + (STACKED && longer > 0), weight.value};
#pragma unroll 1
        for (i64 next = 1;; ++next) {
            visit(layer);
            if (!STACKED || next == layers) return;
            layer = {word(root, 1 + next) + offset * GAMMA, layer.first + layer.size, size + (next < longer), layer.weight};
        }
    }

    __device__ i64 place_or_keep(const Layer<Value>& layer, i64 row, Value& entry) const {
        entry = 1;
        return size ? layer.place(row, entry) : row;
    }
};

// The _rn intrinsics keep the compiler from fusing a multiply with an add.
__device__ inline float unfused(float a, float b, float c) { return __fadd_rn(__fmul_rn(a, b), c); }

__device__ inline float series(float x, double c4, double c3, double c2, double c1, double c0) {
    return unfused(unfused(unfused(unfused(c4, x, c3), x, c2), x, c1), x, c0);
}

__device__ inline float2 normal_pair(u64 bits) {
    const float coarse = (int)(bits >> 40), fine = (int)(bits >> 24 & 0xFFFF);
    const int uniform = __float_as_int(
        unfused(coarse, 1.0 / (1 << 24), __fmul_rn(__fadd_rn(fine, 0.5f), 1.0 / (1ll << 40))));
    const int exponent = (uniform - 0x3F3504F3) >> 23;
    const float mantissa = __int_as_float(uniform - exponent * (1 << 23));
    const float t = __fdiv_rn(__fadd_rn(mantissa, -1), __fadd_rn(mantissa, 1));
    const float logarithm = __fmul_rn(t, series(__fmul_rn(t, t), -4. / 9, -4. / 7, -4. / 5, -4. / 3, -4));
    float radius = __fsqrt_rn(unfused(exponent, -1.3862943611198906, logarithm));
    if (bits & 0x800000) radius = -radius;

    const float step = __fadd_rn((int)(bits & 0x3FFFFF), 0.5 - (1 << 21));
    const float angle = __fmul_rn(step, 3.141592653589793 / (1 << 23)), square = __fmul_rn(angle, angle);
    const float sine = __fmul_rn(angle, series(square, 1. / 362880, -1. / 5040, 1. / 120, -1. / 6, 1));
    const float cosine = series(square, 1. / 40320, -1. / 720, 1. / 24, -1. / 2, 1);
    const float x = __fmul_rn(radius, cosine), y = __fmul_rn(radius, sine);
    return bits & 0x400000 ? make_float2(y, x) : make_float2(x, y);
}

// scale * G, from its column `offset` on.
template <typename Value>
struct Normals {
    u64 key, offset;
    Number<Value> scale;

    __device__ u64 column_key(i64 column) const { return word(key, offset + column); }
};
