// The four sums over a column: of |x|, of its square, of the square of its negative part, and of x.
#pragma once

constexpr int MOMENTS = 4;

template <typename Value>
struct Moments {
    Value sums[MOMENTS];

    __device__ void take(Value x) {
        const Value below = x < 0 ? x : 0;
        sums[0] += fabs(x), sums[1] = fma(x, x, sums[1]), sums[2] = fma(below, below, sums[2]), sums[3] += x;
    }
};
