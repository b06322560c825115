"""Products that give each row of a CSR to a team of threads."""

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
    launch,
    power_of_two,
    sparse_buffers,
)
from cgpu.backends._cuda.runtime.sink import accumulate

LONGEST_ROW, AHEAD, LOAD_BYTES = 256, 4, 16  # as in rows.cuh and gather_rows.cu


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
    values_each = 1 if width <= tuning.WIDEST_SCALAR_GATHER else LOAD_BYTES // table.itemsize
    table = padded(table, values_each)
    lanes = min(table.shape[1] // values_each, 32)
    least_team = power_of_two(lanes, 32)
    entries_each = tuning.ENTRIES_PER_THREAD if values_each == 1 else tuning.ENTRIES_PER_GROUP
    team = least_team * rows.team(entries_each, 32 // least_team)
    team = team if values_each == 1 else max(team, AHEAD)
    blocks = rows.blocks(team, len(X.values) // LONGEST_ROW)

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
