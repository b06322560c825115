"""The normal product and the normal residual in one read of X, where a kernel for that fits. See normal.cuh."""

from __future__ import annotations

from typing import Any

import cupy

from cgpu._base.matrix import Dense, Matrix, Sparse
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.multiply.layouts import as_csr
from cgpu.backends._cuda.multiply.row_sums import RowWalk
from cgpu.backends._cuda.runtime.formulas import converted
from cgpu.backends._cuda.runtime.launch import (
    BLOCK,
    Struct,
    blocks_for,
    dense_struct,
    launch,
    multiprocessors,
    power_of_two,
    tile_bytes,
)
from cgpu.backends._cuda.runtime.sink import accumulate
from cgpu.backends._protocol import Backend

_CELLS_PER_THREAD = (1, 4, 16)
_SECTOR_BYTES = 32


def _of_dense(X: Dense, table: DeviceArray, normal: Struct) -> DeviceArray | None:
    (n, d), width, dtype = X.shape, table.shape[1], table.dtype
    row_bytes = ((d + 2 * width) | 1) * dtype.itemsize
    height = min(tile_bytes() // row_bytes, BLOCK)
    if not X.row_major:  # whole sectors of each column
        height -= height % (_SECTOR_BYTES // X.values.itemsize)
    cells = next((count for count in _CELLS_PER_THREAD if count * (BLOCK // width) > d), None)
    if not (height and cells):
        return None
    team, blocks = power_of_two(min(blocks_for(BLOCK, height * width), d), 32), blocks_for(n, height)

    def run(sink: Struct) -> None:
        arguments = dense_struct(X.values), normal, X.row_major, height, team, sink
        launch("normal_dense", (dtype, X.values.dtype, cells), blocks, *arguments, shared_bytes=height * row_bytes)

    return accumulate((d + 1, width), dtype, terms=0, exact=False, run=run, contended=False)


def _of_sparse(X: Sparse, table: DeviceArray, normal: Struct) -> DeviceArray | None:
    shape, dtype = (X.shape[1] + 1, table.shape[1]), table.dtype
    cells = shape[0] * shape[1]
    blocks = len(X.values) // (tuning.ENTRIES_PER_RESULT_CELL * cells)
    if cells * dtype.itemsize > tile_bytes() or blocks < multiprocessors() or not (csr := as_csr(X)):
        return None
    rows = RowWalk(csr, dtype)

    def run(sink: Struct) -> None:
        arguments = rows.struct, normal, rows.team(2), sink
        launch("normal_sparse", rows.types, blocks, *arguments, shared_bytes=cells * dtype.itemsize)

    return accumulate(shape, dtype, terms=0, exact=False, run=run, contended=False)


def _in_one_read(X: Matrix, table: DeviceArray, sides: DeviceArray | None, is_residual: bool) -> DeviceArray | None:
    """The result with its last row; or None, where two products are the better way."""
    if table.shape[1] > tuning.MOST_FUSED_COLUMNS:
        return None
    table = converted(table, table.dtype)
    if sides is not None:
        sides = cupy.broadcast_to(
            sides if sides.dtype == table.dtype else converted(sides, table.dtype), (X.shape[0], table.shape[1])
        )
    normal = table, (None, 0, 0, 0, 0) if sides is None else dense_struct(sides), is_residual
    return _of_dense(X, table, normal) if isinstance(X, Dense) else _of_sparse(X, table, normal)


def normal_product(backend: Backend, X: Matrix, table: DeviceArray, weights: DeviceArray | None) -> DeviceArray:
    product = None if backend.deterministic else _in_one_read(X, table, weights, is_residual=False)
    return NotImplemented if product is None else product


def normal_residual(backend: Backend, X: Matrix, x: DeviceArray, b: DeviceArray | None) -> Any:
    both = None if backend.deterministic else _in_one_read(X, x, b, is_residual=True)
    return NotImplemented if both is None else (both[:-1], both[-1])
