"""The column moments in one pass."""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import Dense, Matrix, Sparse
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.multiply.repeats import without_repeats
from cgpu.backends._cuda.runtime.launch import BLOCK, Struct, blocks_for, dense_struct, full_grid, launch, power_of_two
from cgpu.backends._cuda.runtime.sink import accumulate
from cgpu.backends._cuda.scatter.sparse_sums import Walk, fitting_cells
from cgpu.backends._protocol import Backend

_FLOAT64 = np.dtype(np.float64)
_MOMENTS = 4
_WARPS = BLOCK // 32


def _of_dense(X: Dense, exact: bool) -> DeviceArray:
    n, d = X.shape
    across = power_of_two(d, 32) if X.row_major else 1
    stripes = blocks_for(d, across)
    filling = blocks_for(max(n * stripes // (full_grid() * _WARPS), tuning.LEAST_MOMENT_ROWS), 32) * 32
    height = tuning.DETERMINISTIC_SPAN if exact else filling
    blocks = blocks_for(stripes * blocks_for(n, height), _WARPS)

    def run(sink: Struct) -> None:
        launch("moments_dense", (_FLOAT64, X.values.dtype, exact), blocks, dense_struct(X.values), across, height, sink)

    return accumulate((d, _MOMENTS), _FLOAT64, n, exact, run, contended=False)


def _of_sparse(X: Sparse, exact: bool) -> DeviceArray:
    cells = _MOMENTS * X.shape[1]
    least_span = tuning.TERMS_PER_TILE_CELL * cells
    tiled = cells <= fitting_cells(_FLOAT64, exact) and len(X.values) >= least_span
    walk = Walk(X, _FLOAT64, exact, least_span * tiled)

    def run(sink: Struct) -> None:
        types, shared_bytes = (*walk.types, tiled, exact), tiled * cells * _FLOAT64.itemsize
        launch("moments_sparse", types, walk.blocks, walk.struct, sink, shared_bytes=shared_bytes)

    return accumulate((X.shape[1], _MOMENTS), _FLOAT64, len(X.values), exact, run, contended=not tiled)


def moments(backend: Backend, X: Matrix) -> DeviceArray:
    exact = backend.deterministic
    return (_of_dense(X, exact) if isinstance(X, Dense) else _of_sparse(without_repeats(X), exact)).T
