// What the normal product and the normal residual share. Both give X.T @ r, and one more row below it.
//
//               r                                    the last row
//   product     weights * (X @ table + its last row)   the sums of r
//   residual    b - X @ table                          the sums of the squares of r
#pragma once
#include "sink.cuh"

template <typename Value>
struct Normal {
    const Value* table;        // row-major
    DenseMatrix<Value> sides;  // the weights, or b; without data, ones or zeros
    i64 is_residual;

    __device__ Value r(i64 row, int column, i64 d, int width, Value fitted) const {
        const Value side = sides.data ? sides.template at<Value>(row, column) : (Value)!is_residual;
        return is_residual ? side - fitted : side * (fitted + load(table + d * width + column));
    }

    __device__ Value last_factor(Value r) const { return is_residual ? r : 1; }
};
