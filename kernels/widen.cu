// A row-major copy of X in the dtype of the sums, for what cuBLAS cannot read in place.
#include "values.cuh"

template <typename Value, typename Stored>
__global__ void __launch_bounds__(BLOCK, RESIDENT<Value>)
widen(DenseMatrix<Stored> X, Value* out) {
    for (i64 k = first_in_grid(); k < X.n * X.d; k += grid_size()) out[k] = X.template at<Value>(k / X.d, k % X.d);
}
