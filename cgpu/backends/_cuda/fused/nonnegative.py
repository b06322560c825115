"""Nonnegative least squares in a few variables, for many right-hand sides: by descent, or exactly."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.matrix import spans
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.runtime.formulas import converted
from cgpu.backends._cuda.runtime.launch import (
    BLOCK,
    blocks_for,
    dense_struct,
    full_grid,
    launch,
    multiprocessors,
    power_of_two,
    tile_bytes,
)
from cgpu.backends._lawson_hanson import may_square
from cgpu.backends._protocol import Backend


def descend(_: Backend, factor: DeviceArray, products: DeviceArray, gram: DeviceArray, cycles: int) -> None:
    (n, k), gram = factor.shape, converted(gram, factor.dtype)
    products = products if products.dtype == factor.dtype else converted(products, factor.dtype)
    arguments = dense_struct(factor), dense_struct(products), gram, cycles
    if k * factor.itemsize <= tuning.ROW_BYTES_IN_REGISTERS:
        launch("descend_in_registers", (factor.dtype, 4 * blocks_for(k, 4)), blocks_for(n), *arguments)
        return
    team, tiled = power_of_two(blocks_for(k, tuning.ENTRIES_PER_THREAD), 32), gram.nbytes <= tile_bytes()
    blocks = blocks_for(n, BLOCK // team)
    launch("descend", (factor.dtype, tiled), blocks, *arguments, team, shared_bytes=tiled * gram.nbytes)


def active_set(
    backend: Backend, A: np.ndarray, targets: DeviceArray, free: DeviceArray, constraint: np.ndarray | None
) -> DeviceArray:
    if not may_square(A):
        return NotImplemented
    count, k = free.shape
    cells_each = 4 * k + k * (k + 1) // 2
    most_rows = min(count, max(1, backend.workspace_cells // (2 * cells_each)))
    # Where the workspace holds few rows, blocks are made small enough to reach every multiprocessor.
    threads = power_of_two(most_rows // (2 * multiprocessors()) + 1, BLOCK)
    blocks = min(blocks_for(most_rows, threads), full_grid())
    small = cupy.asarray(np.vstack([A, A.T @ A, np.zeros(k) if constraint is None else constraint]), order="C")
    shared = small, small[k:], None if constraint is None else small[2 * k :]
    room = cupy.empty((k, blocks * threads), np.int32), cupy.empty((cells_each, blocks * threads))
    out = cupy.empty((count, k))
    for top, bottom in spans(count, blocks * threads):
        rows = dense_struct(targets[top:bottom]), dense_struct(free[top:bottom])
        launch("active_set", (small.dtype,), blocks, *shared, *rows, *room, out[top:bottom], threads=threads)
    return out
