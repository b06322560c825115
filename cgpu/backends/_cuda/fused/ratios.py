"""The ratio product of the Kullback-Leibler loss."""

from __future__ import annotations

from cgpu._base.matrix import Matrix, Sparse, least_product
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.multiply.layouts import as_csr
from cgpu.backends._cuda.multiply.row_sums import AHEAD, LOAD_BYTES, LONGEST_ROW, RowWalk, padded
from cgpu.backends._cuda.multiply.sorting import sorted_by_rows
from cgpu.backends._cuda.runtime.launch import Struct, blocks_for, launch, power_of_two
from cgpu.backends._cuda.runtime.sink import accumulate
from cgpu.backends._protocol import Backend

_WARP = 32


def ratio_product(backend: Backend, X: Matrix, U: DeviceArray, V: DeviceArray, with_logs: bool) -> DeviceArray:
    if not isinstance(X, Sparse):
        return NotImplemented
    (n, k), dtype, exact = U.shape, U.dtype, backend.deterministic
    rows, values_each = RowWalk(as_csr(X) or sorted_by_rows(X), dtype), LOAD_BYTES // dtype.itemsize
    U, V = padded(U, values_each), padded(V, values_each)
    # With fewer lanes, a batch would have more entries than the team has threads to load them.
    lanes = max(power_of_two(runs := U.shape[1] // values_each, _WARP), AHEAD)
    team = lanes * rows.team(tuning.ENTRIES_PER_GROUP, _WARP // lanes)
    parameters = *rows.types, lanes, blocks_for(runs, lanes), exact

    def run(sink: Struct) -> None:
        arguments = rows.struct, U, V, U.shape[1], k, team, dtype.type(least_product(dtype)), sink
        launch("ratios", parameters, rows.blocks(team, len(X.values) // LONGEST_ROW), *arguments)

    return accumulate((n, k + with_logs), dtype, len(X.values), exact, run, contended=False)
