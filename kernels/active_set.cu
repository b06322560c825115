// Exact nonnegative least squares by Lawson and Hanson's method, a thread to each right-hand side.
//
// A is square, with unit columns, and conditioned well enough for a Cholesky factor and one step of refinement.
#include "values.cuh"

// An array of one thread's own. Those of all threads are interleaved, so that a warp's accesses are adjacent.
template <typename Type>
struct Own {
    Type* first;
    int threads;

    __device__ Type& operator[](int k) const { return first[(i64)k * threads]; }
    __device__ Own after(int count) const { return {&(*this)[count], threads}; }
};

// The variables that are free to be positive, with the Cholesky factor of their Gram matrix.
template <typename Value>
struct FreeSet {
    const Value* gram;
    const Value* constraint;  // if there is one, its product with the solution is fixed
    int k, count, factorised;
    Own<int> members;
    Own<Value> trial, spare, L;  // L is packed by rows, with its diagonal inverted

    __device__ Value& factor(int i, int j) const { return L[i * (i + 1) / 2 + j]; }

    __device__ void factorise() {
#pragma unroll 1
        for (int i = factorised; i < count; ++i) {
#pragma unroll 1
            for (int j = 0; j <= i; ++j) {
                Value total = load(gram + members[i] * k + members[j]);
#pragma unroll 2
                for (int m = 0; m < j; ++m) total -= factor(i, m) * factor(j, m);
                factor(i, j) = j < i ? total * factor(j, j) : 1 / sqrt(total);
            }
        }
        factorised = count;
    }

    __device__ void substitute(const Own<Value>& x) const {
#pragma unroll 1
        for (int i = 0; i < count; ++i) {
            Value total = x[i];
#pragma unroll 2
            for (int m = 0; m < i; ++m) total -= factor(i, m) * x[m];
            x[i] = total * factor(i, i);
        }
#pragma unroll 1
        for (int i = count - 1; i >= 0; --i) {
            Value total = x[i];
#pragma unroll 2
            for (int m = i + 1; m < count; ++m) total -= factor(m, i) * x[m];
            x[i] = total * factor(i, i);
        }
    }

    // Turns the right-hand side in `trial` into the solution, and gives the constraint's multiplier.
    __device__ Value solve(Value constrained_to) const {
        substitute(trial);
        if (!constraint) return 0;
#pragma unroll 1
        for (int i = 0; i < count; ++i) spare[i] = load(constraint + members[i]);
        substitute(spare);
        Value excess = -constrained_to, reach = 0;
#pragma unroll 1
        for (int i = 0; i < count; ++i) {
            excess += load(constraint + members[i]) * trial[i];
            reach += load(constraint + members[i]) * spare[i];
        }
        const Value multiplier = excess / reach;
#pragma unroll 1
        for (int i = 0; i < count; ++i) trial[i] -= multiplier * spare[i];
        return multiplier;
    }

    // Moves h to the trial: all the way with its negative entries clipped, or only until one entry reaches zero.
    // The variables that are then zero leave. It says whether all have stayed.
    __device__ bool move(const Own<Value>& h, bool clips) {
        Value step = 1;
        int blocker = -1, kept = 0;
#pragma unroll 1
        for (int i = 0; i < count && !clips; ++i) {
            const Value reach = h[members[i]] / fmax(h[members[i]] - trial[i], (Value)1e-300);
            if (trial[i] <= 0 && reach <= step) step = reach, blocker = i;
        }
#pragma unroll 1
        for (int i = 0; i < count; ++i) {
            const int member = members[i];
            const Value moved = blocker < 0 ? trial[i] : h[member] + step * (trial[i] - h[member]);
            const bool stays = i != blocker && moved > 0;
            h[member] = stays ? moved : 0;
            if (stays) members[kept++] = member;
            else factorised = min(factorised, i);
        }
        const bool all_stayed = kept == count;
        count = kept;
        return all_stayed;
    }
};

// A thread solves one row, so that a launch ends soon. Blocks may be small, where workspace is short.
// A row that does not converge, which only rounding could cause, comes out as NaN.
template <typename Value>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
active_set(const Value* A, const Value* gram, const Value* constraint, DenseMatrix<Value> targets,
           DenseMatrix<unsigned char> guess, int* indices, Value* workspace, Value* out) {
    const int k = targets.d, threads = gridDim.x * blockDim.x, row = blockIdx.x * blockDim.x + threadIdx.x;
    const Own<Value> h = {workspace + row, threads}, right = h.after(k);
    const Own<int> members = {indices + row, threads};
    if (row < targets.n) {
        FreeSet<Value> set = {gram, constraint, k, 0, 0, members, h.after(2 * k), h.after(3 * k), h.after(4 * k)};
        Value size = 1;
#pragma unroll 1
        for (int j = 0; j < k; ++j) {
            Value product = 0;
#pragma unroll 2
            for (int m = 0; m < k; ++m) product += load(A + m * k + j) * targets.template at<Value>(row, m);
            h[j] = 0, right[j] = product, size += fabs(product) / k;
            if (guess.template at<int>(row, j) || (constraint && j == k - 1 && set.count == 0)) members[set.count++] = j;
        }
        bool is_guess = true, has_newcomer = false;
        int steps_left = 30 * k + 100;
#pragma unroll 1
        for (; steps_left > 0; --steps_left) {
            set.factorise();
#pragma unroll 1
            for (int i = 0; i < set.count; ++i) set.trial[i] = right[members[i]];
            const Value multiplier = set.solve(1);
            if (has_newcomer && !(set.trial[set.count - 1] > 0)) {  // its slope was rounding
                --set.count;
                break;
            }
            has_newcomer = false;
            if (!set.move(h, is_guess)) continue;
            is_guess = false;
            Value steepest = size;
#pragma unroll 1
            for (int i = 0; i < set.count; ++i) steepest += h[members[i]];
            steepest *= 8 * 0x1p-52;
#pragma unroll 1
            for (int j = 0; j < k; ++j) {
                if (h[j] != 0) continue;
                Value slope = right[j] - (constraint ? multiplier * load(constraint + j) : 0);
#pragma unroll 2
                for (int i = 0; i < set.count; ++i) slope -= load(gram + j * k + members[i]) * h[members[i]];
                if (slope > steepest) steepest = slope, members[set.count] = j, has_newcomer = true;
            }
            if (!has_newcomer) break;
            ++set.count;
        }

        // The refinement takes its residual from A itself, which undoes the squaring of the condition number.
        Value lack = 1;
#pragma unroll 1
        for (int m = 0; m < k; ++m) {
            Value residual = targets.template at<Value>(row, m);
#pragma unroll 2
            for (int i = 0; i < set.count; ++i) residual -= load(A + m * k + members[i]) * h[members[i]];
            right[m] = residual;
            if (constraint) lack -= load(constraint + m) * h[m];
        }
#pragma unroll 1
        for (int i = 0; i < set.count; ++i) {
            Value slope = 0;
#pragma unroll 2
            for (int m = 0; m < k; ++m) slope += load(A + m * k + members[i]) * right[m];
            set.trial[i] = slope;
        }
        set.solve(lack);
#pragma unroll 1
        for (int i = 0; i < set.count; ++i) h[members[i]] = fmax(h[members[i]] + set.trial[i], (Value)0);
#pragma unroll 1
        for (int j = 0; j < k; ++j) out[(i64)row * k + j] = steps_left ? h[j] : (Value)not_a_number();
    }
}
