"""The Gram matrix and the quadratic forms of a CSR, from the pairs of entries in each row."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.multiply.row_sums import RowWalk
from cgpu.backends._cuda.runtime.launch import Struct, dense_struct, launch, power_of_two
from cgpu.backends._cuda.runtime.sink import accumulate
from cgpu.backends._protocol import Backend

_FLOAT64 = np.dtype(np.float64)


def _has_few_pairs(X: Sparse) -> bool:
    """Whether the Gram matrix costs less from each row's pairs than from dense blocks."""
    return tuning.PAIR_PENALTY * (len(X.values) / X.shape[0]) ** 2 <= 2 * X.shape[1] ** 2


def gram(backend: Backend, X: Matrix, appended: DeviceArray) -> DeviceArray:
    if not (isinstance(X, Sparse) and _has_few_pairs(X)):
        return NotImplemented
    exact = backend.deterministic
    d, rows, appended = X.shape[1], RowWalk(X, _FLOAT64), appended.astype(np.float64, copy=False)
    team = rows.team(1)

    def run(sink: Struct) -> None:
        launch("gram", (*rows.types, exact), rows.blocks(team), rows.struct, dense_struct(appended), team, sink)

    # A cell has more terms than X has entries only if many are repeated, which an exact sum must allow for.
    terms = min(len(X.values) ** 2, 2**40) if exact else len(X.values)
    out = accumulate((d, d + appended.shape[1]), _FLOAT64, terms, exact, run)
    out[:, :d] += out[:, :d].T.copy()
    return out


def quadratic_forms(_: Backend, X: Matrix, factor: DeviceArray, may_square: bool) -> DeviceArray:
    if not isinstance(X, Sparse):
        return NotImplemented
    rows, out = RowWalk(X, _FLOAT64), cupy.empty(X.shape[0])
    by_pairs = may_square and len(X.values) < 2 * X.shape[0] * factor.shape[1]
    table = cupy.ascontiguousarray(factor @ factor.T if by_pairs else factor, np.float64)
    team = rows.team(1) if by_pairs else power_of_two(table.shape[1], 32)
    launch("quadratic_forms", (*rows.types, by_pairs), rows.blocks(team), rows.struct, table, table.shape[1], team, out)
    return out
