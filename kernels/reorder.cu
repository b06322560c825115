// A checked CSC or COO as a CSR, from the order that sorts its entries by row. Values are copied as plain bits.
#include "values.cuh"

// `others` are the columns of a COO, or else the pointers of the d columns of a CSC.
template <typename Bits, typename Index>
__global__ void __launch_bounds__(BLOCK, RESIDENT<float>)
reorder(const i64* order, const Bits* values, const Index* rows, const Index* others, i64 is_coo, i64 n, i64 d, i64 used,
        Bits* new_values, Index* pointers, Index* columns) {
    for (i64 k = first_in_grid(); k < used; k += grid_size()) {
        const i64 source = load(order + k);
        new_values[k] = load(values + source);
        columns[k] = is_coo ? load(others + source) : last_at_most(others, d, source);
    }
    for (i64 i = first_in_grid(); i <= n; i += grid_size()) {
        i64 low = 0, high = used;
        while (low < high) {
            const i64 middle = (low + high) / 2;
            if (load(rows + load(order + middle)) < i) low = middle + 1;
            else high = middle;
        }
        pointers[i] = low;
    }
}
