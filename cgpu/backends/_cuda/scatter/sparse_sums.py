"""Products with a sparse X: which kernel, how the work is cut up, and what goes in shared memory."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Sparse
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.runtime.launch import (
    Struct,
    blocks_for,
    full_grid,
    hashing_struct,
    launch,
    normals_struct,
    power_of_two,
    sparse_buffers,
    tile_bytes,
)
from cgpu.backends._cuda.runtime.sink import accumulate
from cgpu.backends._cuda.runtime.sources import Parameter

_BATCH = 1024  # entries that a block takes at once, at most
_CELLS_PER_THREAD = 8  # of an output row, in `gather`


class Walk:
    """X as sparse.cuh takes it."""

    def __init__(self, X: Sparse, dtype: np.dtype, exact: bool, least_span: int = 0) -> None:
        values, major, minor = sparse_buffers(X, dtype)
        steps = len(values) + (0 if X.layout == "coo" else len(major) - 1)
        span = max(least_span, min(max(steps // full_grid(), tuning.SHORTEST_SPAN), tuning.LONGEST_SPAN))
        span = tuning.DETERMINISTIC_SPAN if exact else blocks_for(span, _BATCH) * _BATCH
        packed: tuple[DeviceArray, ...] = (values, minor, major) if X.layout == "coo" else (values, minor)
        aligned = not any(array.data.ptr % 16 for array in packed)
        self.blocks = blocks_for(steps, span)
        self.struct = values, major, minor, aligned, *X.shape, len(values), span, self.blocks
        self.types: tuple[Parameter, ...] = dtype, values.dtype, major.dtype, X.layout.upper()


def fitting_cells(dtype: np.dtype, exact: bool) -> int:
    return 0 if exact else tile_bytes() // dtype.itemsize


def _plan_tile(S: Hashing, X: Sparse, exact: bool) -> tuple[int, int]:
    """The tile's columns, and the least span that pays for it."""
    d, fitting = X.shape[1], fitting_cells(X.dtype, exact) // S.buckets
    least_terms = tuning.TERMS_PER_TILE_CELL * S.buckets
    if len(X.values) * S.layers < least_terms * d or not fitting:
        return 0, 0
    if X.layout == "csc":  # a span then meets few columns
        return min(fitting, d, 3), 2 * least_terms
    return (d, least_terms * d) if d <= fitting else (0, 0)


def scatter(S: Hashing, X: Sparse, exact: bool) -> DeviceArray:
    columns, span = _plan_tile(S, X, exact)
    walk = Walk(X, X.dtype, exact, span)

    def run(sink: Struct) -> None:
        launch(
            "scatter_sparse", (*walk.types, S.layers > 1, bool(columns), exact), walk.blocks,
            hashing_struct(S, X.dtype), walk.struct, S.buckets, columns, sink,
            shared_bytes=S.buckets * columns * X.dtype.itemsize,
        )  # fmt: skip

    return accumulate((S.buckets, X.shape[1]), X.dtype, len(X.values), exact, run, contended=not columns)


def expand(X: Sparse, exact: bool) -> DeviceArray:
    walk = Walk(X, X.dtype, exact)

    def run(sink: Struct) -> None:
        launch("expand", (*walk.types, exact), walk.blocks, walk.struct, sink)

    return accumulate(X.shape, X.dtype, len(X.values), exact, run, contended=False)


def _times_vector(X: Sparse, vector: DeviceArray, exact: bool) -> DeviceArray:
    d, dtype = X.shape[1], vector.dtype
    least_span = tuning.TERMS_PER_TILE_CELL * d
    tiled = X.layout != "csc" and d <= fitting_cells(dtype, exact) and len(X.values) >= least_span
    walk = Walk(X, dtype, exact, least_span * tiled)

    def run(sink: Struct) -> None:
        arguments = walk.struct, vector, sink
        launch(
            "times_vector",
            (*walk.types, tiled, exact),
            walk.blocks,
            *arguments,
            shared_bytes=tiled * d * dtype.itemsize,
        )

    return accumulate((d, 1), dtype, len(X.values), exact, run, contended=not tiled and X.layout != "csc")


def gather(S: Hashing | None, X: Sparse, table: DeviceArray | Projection, exact: bool) -> DeviceArray:
    """`(S @ X).T @ table`. A Projection stands for the transpose of its G, which is then never stored."""
    if isinstance(table, Projection):
        width, dtype, source, pack, packs = table.rows, X.dtype, "DRAWN", 2, 1
        origin = None, normals_struct(table, dtype)
    else:
        table, width, dtype = cupy.ascontiguousarray(table), table.shape[1], table.dtype
        if S is None and width == 1:
            return _times_vector(X, table, exact)
        # A thread's packed cells lie apart from the next one's, which only a CSC's rare atomics can afford.
        is_packed = X.layout == "csc" and not (table.data.ptr % 16 or width * dtype.itemsize % 16)
        source, pack = ("LOADED_PACKED", 16 // dtype.itemsize) if is_packed else ("LOADED", 1)
        packs, origin = _CELLS_PER_THREAD // pack if width > 64 else 1, (table, normals_struct(None, dtype))
    layers = S.layers if S else 1
    walk, team = Walk(X, dtype, exact), power_of_two(blocks_for(width, pack * packs), 32)

    def run(sink: Struct) -> None:
        arguments = hashing_struct(S, dtype), walk.struct, *origin, team, sink
        launch("gather", (*walk.types, source, packs, layers > 1, exact), walk.blocks, *arguments)

    terms = len(X.values) * layers * (1 if exact else width)
    return accumulate((X.shape[1], width), dtype, terms, exact, run, contended=X.layout != "csc")
