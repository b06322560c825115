"""Kernels that give each row of a CSR to a team of threads: its products, its pairs and its quadratic forms."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.matrix import Sparse
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.runtime.formulas import converted, evaluate
from cgpu.backends._cuda.runtime.launch import (
    BLOCK,
    Struct,
    blocks_for,
    dense_struct,
    launch,
    power_of_two,
    sparse_buffers,
)
from cgpu.backends._cuda.runtime.sink import accumulate

_FLOAT64 = np.dtype(np.float64)
_LONGEST_ROW, _AHEAD, _LOAD_BYTES = 256, 4, 16  # as in gather_rows.cu


class RowWalk:
    """A CSR as rows.cuh takes it."""

    def __init__(self, X: Sparse, dtype: np.dtype) -> None:
        values, pointers, columns = sparse_buffers(X, dtype)
        self.struct = values, pointers, columns, *X.shape, len(values)
        self.types = dtype, values.dtype, pointers.dtype
        self._count, self._mean_length = X.shape[0], blocks_for(len(values), X.shape[0])

    def team(self, entries_each: int, most: int = 32) -> int:
        """Threads for a row of the mean length."""
        return power_of_two(blocks_for(self._mean_length, entries_each), most)

    def blocks(self, team: int, further_jobs: int = 0) -> int:
        return blocks_for(self._count + further_jobs, BLOCK // team)


def padded(table: DeviceArray, multiple: int) -> DeviceArray:
    """The table in C order, with rows that start at multiples of so many values."""
    n, width = table.shape
    if width % multiple == 0 and table.data.ptr % (multiple * table.itemsize) == 0:
        return converted(table, table.dtype)
    out = cupy.zeros((n, multiple * blocks_for(width, multiple)), table.dtype)
    evaluate(np.positive, [table], out=out[:, :width])
    return out


def gather(X: Sparse, table: DeviceArray, exact: bool) -> DeviceArray:
    """`X @ table` for a CSR that has been checked, and has no values past its last pointer."""
    width, rows = table.shape[1], RowWalk(X, table.dtype)
    values_each = 1 if width <= tuning.WIDEST_SCALAR_GATHER else _LOAD_BYTES // table.itemsize
    table = padded(table, values_each)
    lanes = min(table.shape[1] // values_each, 32)
    least_team = power_of_two(lanes, 32)
    entries_each = tuning.ENTRIES_PER_THREAD if values_each == 1 else tuning.ENTRIES_PER_GROUP
    team = least_team * rows.team(entries_each, 32 // least_team)
    team = team if values_each == 1 else max(team, _AHEAD)
    blocks = rows.blocks(team, len(X.values) // _LONGEST_ROW)

    def run(sink: Struct) -> None:
        launch(
            "gather_rows",
            (*rows.types, values_each, exact),
            blocks,
            rows.struct,
            table,
            table.shape[1],
            lanes,
            team,
            sink,
        )

    return accumulate((X.shape[0], width), table.dtype, len(X.values), exact, run, contended=False)


def has_few_pairs(X: Sparse) -> bool:
    """Whether the Gram matrix costs less from each row's pairs than from dense blocks."""
    return tuning.PAIR_PENALTY * (len(X.values) / X.shape[0]) ** 2 <= 2 * X.shape[1] ** 2


def gram(X: Sparse, appended: DeviceArray, exact: bool) -> DeviceArray:
    d, rows, appended = X.shape[1], RowWalk(X, _FLOAT64), appended.astype(np.float64, copy=False)
    team = rows.team(1)

    def run(sink: Struct) -> None:
        launch("gram", (*rows.types, exact), rows.blocks(team), rows.struct, dense_struct(appended), team, sink)

    # A cell has more terms than X has entries only if many are repeated, which an exact sum must allow for.
    terms = min(len(X.values) ** 2, 2**40) if exact else len(X.values)
    out = accumulate((d, d + appended.shape[1]), _FLOAT64, terms, exact, run)
    out[:, :d] += out[:, :d].T.copy()
    return out


def quadratic_forms(X: Sparse, factor: DeviceArray, may_square: bool) -> DeviceArray:
    rows, out = RowWalk(X, _FLOAT64), cupy.empty(X.shape[0])
    by_pairs = may_square and len(X.values) < 2 * X.shape[0] * factor.shape[1]
    table = cupy.ascontiguousarray(factor @ factor.T if by_pairs else factor, np.float64)
    team = rows.team(1) if by_pairs else power_of_two(table.shape[1], 32)
    launch("quadratic_forms", (*rows.types, by_pairs), rows.blocks(team), rows.struct, table, table.shape[1], team, out)
    return out
