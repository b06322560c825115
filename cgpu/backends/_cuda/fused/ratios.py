"""The pass of the Kullback-Leibler loss over a CSR."""

from __future__ import annotations

from cgpu._base.matrix import Sparse
from cgpu._base.types import DeviceArray
from cgpu.backends._composed import least_product
from cgpu.backends._cuda.multiply.row_sums import RowWalk
from cgpu.backends._cuda.runtime.formulas import converted
from cgpu.backends._cuda.runtime.launch import Struct, blocks_for, launch
from cgpu.backends._cuda.runtime.sink import accumulate


def ratio_product(X: Sparse, U: DeviceArray, V: DeviceArray, *, with_logs: bool, exact: bool) -> DeviceArray:
    (n, k), dtype = U.shape, U.dtype
    rows, factors = RowWalk(X, dtype), (converted(U, dtype), converted(V, dtype))

    def run(sink: Struct) -> None:
        arguments = rows.struct, *factors, k, dtype.type(least_product(dtype)), sink
        launch("ratios", (*rows.types, exact), blocks_for(len(X.values)), *arguments)

    return accumulate((n, k + with_logs), dtype, len(X.values), exact, run, contended=False)
