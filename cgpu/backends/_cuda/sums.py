"""Launches the kernels that add into an output: how the work is cut up, and what goes in shared memory."""

from __future__ import annotations

from collections.abc import Callable

import cupy
import numpy as np

from ..._base.generator import Hashing, Projection
from ..._base.matrix import Array, Dense, Matrix, Sparse
from .launch import (
    BLOCK,
    Struct,
    blocks_for,
    full_grid,
    hashing_struct,
    launch,
    normals_struct,
    values_struct,
)

_ATOMIC, _MEASURE, _EXACT = range(3)
_LAYOUTS = ("csr", "csc", "coo")

_TILE_BYTES = 40 * 1024  # with the kernels' own arrays, under the 48 kB that every device allows
_SECTOR_BYTES = 32
_TERMS_PER_CELL = 4  # a tile that gathers fewer saves too few global atomics to pay for itself


def _accumulate(
    shape: tuple[int, int], dtype: np.dtype, terms: int, deterministic: bool, run: Callable[[Struct], None]
) -> Array:
    """Call `run(sink)` to add at most `terms` terms into each cell. sink.cuh explains the modes."""
    if not deterministic:
        out = cupy.zeros(shape, dtype)
        run((out, shape[1], _ATOMIC, None, None, 0))
        return out
    out = cupy.empty(shape, dtype)
    fixed_point = cupy.zeros(shape, np.int32), cupy.zeros((*shape, 2), np.uint64), 62 - terms.bit_length()
    for mode in (_MEASURE, _EXACT):
        run((out, shape[1], mode, *fixed_point))
    launch("finish", (dtype,), blocks_for(out.size), out.size, (out, shape[1], _EXACT, *fixed_point))
    return out


def _sparse_struct(X: Sparse, least_span: int = 0) -> tuple[Struct, np.dtype, int]:
    """The kernel's view of X, its index type, and its number of segments."""
    major, minor = (X.columns, X.rows) if X.layout == "csc" else (X.rows, X.columns)
    if major.dtype != minor.dtype:
        major, minor = (indices.astype(np.int64, copy=False) for indices in (major, minor))
    steps = len(X.values) + (0 if X.layout == "coo" else len(major) - 1)
    # Each segment starts with a binary search, which must stay small beside the reading of its entries.
    span = BLOCK * blocks_for(max(least_span, min(max(steps // full_grid(), 1024), 16384)))
    segments = blocks_for(steps, span)
    view = (
        values_struct(X.values),
        major,
        minor,
        _LAYOUTS.index(X.layout),
        *X.shape,
        len(X.values),
        span,
        segments,
    )
    return view, major.dtype, segments


def _power_of_two(at_least: int, at_most: int) -> int:
    return min(1 << (at_least - 1).bit_length(), at_most)


def _plan_sparse(X: Sparse, height: int, fitting_columns: int) -> tuple[int, int]:
    """The tile's columns, and the least span that pays for it."""
    d = X.shape[1]
    if len(X.values) < _TERMS_PER_CELL * height * d:
        return 0, 0
    if X.layout == "csc" and fitting_columns:
        return min(fitting_columns, d, 3), 2 * _TERMS_PER_CELL * height
    return (d, _TERMS_PER_CELL * height * d) if d <= fitting_columns else (0, 0)


def _plan_dense(X: Dense, height: int, fitting_columns: int) -> tuple[int, Struct, int]:
    """The tile's columns, the `Patches`, and their number."""
    n, d = X.shape
    per_sector = _SECTOR_BYTES // X.values.itemsize
    widths = (2 * per_sector, per_sector) if X.row_major else (4, 2, 1)
    tile = next((min(width, d) for width in widths if min(width, d) <= fitting_columns), 0)
    tile = tile if n >= _TERMS_PER_CELL * height else 0
    width = tile or min(d, 128 if X.row_major else 8)
    lanes = _power_of_two(width, 32) if X.row_major else 1
    across = blocks_for(d, width)
    rows = max(blocks_for(n * across, full_grid()), 2 * _TERMS_PER_CELL * height if tile else 1)
    rows = blocks_for(rows, BLOCK // lanes) * (BLOCK // lanes)
    return tile, (n, d, rows, width, lanes), across * blocks_for(n, rows)


def scatter(S: Hashing | None, X: Matrix, deterministic: bool) -> Array:
    """`S @ X`, or X as a dense array if S is None."""
    height, dtype = S.buckets if S else X.shape[0], X.dtype
    fitting_columns = 0 if deterministic else _TILE_BYTES // (height * dtype.itemsize)
    if isinstance(X, Dense):
        tile, patches, blocks = _plan_dense(X, height, fitting_columns)
        kernel, dtypes, source = "scatter_dense", [dtype], [values_struct(X.values), patches]
    else:
        tile, span = _plan_sparse(X, height, fitting_columns)
        view, index, blocks = _sparse_struct(X, span)
        kernel, dtypes, source = "scatter_sparse", [dtype, index], [view]

    def run(sink: Struct) -> None:
        arguments = hashing_struct(S), *source, height if tile else 0, tile, sink
        launch(kernel, tuple(dtypes), blocks, *arguments, shared_bytes=height * tile * dtype.itemsize)

    return _accumulate((height, X.shape[1]), dtype, len(X.values), deterministic, run)


def gather(S: Hashing | None, X: Sparse, table: Array | Projection, deterministic: bool) -> Array:
    """`(S @ X).T @ table`. A Projection stands for the transpose of its G, which is then never stored."""
    if isinstance(table, Projection):
        width, dtype, source = table.rows, X.dtype, (None, normals_struct(table))
    else:
        width, dtype = table.shape[1], table.dtype
        source = cupy.ascontiguousarray(table), normals_struct(None)
    view, index, blocks = _sparse_struct(X)

    def run(sink: Struct) -> None:
        launch(
            "gather",
            (dtype, index),
            blocks,
            hashing_struct(S),
            view,
            *source,
            _power_of_two(width, BLOCK),
            sink,
        )

    terms = len(X.values) * (S.layers if S else 1)
    return _accumulate((X.shape[1], width), dtype, terms, deterministic, run)
