"""Nonnegative least squares in a few variables, for many right-hand sides: by descent, or exactly."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.runtime.launch import BLOCK, blocks_for, dense_struct, full_grid, launch, power_of_two


def descend(factor: DeviceArray, products: DeviceArray, gram: DeviceArray, sweeps: int) -> None:
    (n, k), gram = factor.shape, cupy.ascontiguousarray(gram)
    team, tiled = power_of_two(blocks_for(k, tuning.ENTRIES_PER_THREAD), 32), gram.nbytes <= tuning.TILE_BYTES
    products = products.astype(factor.dtype, copy=False)
    arguments = dense_struct(factor), dense_struct(products), gram, sweeps, team
    launch("descend", (factor.dtype, tiled), blocks_for(n, BLOCK // team), *arguments, shared_bytes=tiled * gram.nbytes)


def active_set(
    A: np.ndarray, targets: DeviceArray, free: DeviceArray, constraint: np.ndarray | None, workspace_cells: int
) -> DeviceArray:
    """A must be square and well conditioned."""
    count, k = free.shape
    cells_each = 4 * k + k * (k + 1) // 2
    blocks = min(blocks_for(count), full_grid(), max(1, workspace_cells // (2 * BLOCK * cells_each)))
    small = cupy.asarray(np.vstack([A, A.T @ A, np.zeros(k) if constraint is None else constraint]), order="C")
    given = small, small[k:], None if constraint is None else small[2 * k :], dense_struct(targets), dense_struct(free)
    room = cupy.empty((k, blocks * BLOCK), np.int32), cupy.empty((cells_each, blocks * BLOCK))
    launch("active_set", (small.dtype,), blocks, *given, *room, out := cupy.empty((count, k)))
    return out
