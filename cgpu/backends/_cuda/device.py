"""The CUDA backend for input that is on a device. Only `all_finite` waits for the device."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import cupy
import numpy as np

from ..._base.generator import Hashing, Projection
from ..._base.matrix import Array, Dense, Matrix, Sparse, spans
from .._numpy import moments_by_products, normal_residual_by_products
from . import sums
from .launch import blocks_for, hashing_struct, launch, normals_struct, values_struct
from .repeats import without_repeats


@contextlib.contextmanager
def explained_memory_errors() -> Iterator[None]:
    try:
        yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise MemoryError(
            f"GPU {cupy.cuda.runtime.getDevice()} is out of memory ({error}); free other arrays, use a smaller m, "
            "or keep X on the host and pass backend='cuda', which sends it up in chunks"
        ) from None


class DeviceBackend:
    name = "cuda"
    xp: Any = cupy
    sparse_penalty = 10.0  # a guess from the ratio of arithmetic to cache bandwidth; never timed

    def __init__(self, deterministic: bool = False, workspace_cells: int = 2**24) -> None:
        self.deterministic = deterministic
        self._workspace_cells = workspace_cells

    @contextlib.contextmanager
    def running(self, X: Matrix) -> Iterator[None]:
        if isinstance(X, Sparse) and not X.values.device == X.rows.device == X.columns.device:
            raise ValueError("the sparse matrix's data and indices are on different GPUs; move them to one")
        with cupy.cuda.Device(X.values.device.id), explained_memory_errors():
            yield

    def scatter(self, S: Hashing, X: Matrix) -> Array:
        return sums.scatter(S, X, self.deterministic)

    def project(self, T: Projection, X: Matrix) -> Array:
        n = X.shape[0]
        if isinstance(X, Dense):
            return self._by_blocks(
                X, T.rows, lambda top, bottom: self.columns(T.shifted(top), bottom - top, X.dtype)
            )
        most_rows = min(len(X.values), self._workspace_cells // T.rows)
        # With several layers, a table of T's own columns spares each entry all but one of them.
        if T.hashing and T.hashing.buckets <= min(n, most_rows) and (T.layers == 1 or n > most_rows):
            table = self.columns(T.gaussian, T.hashing.buckets, X.dtype)
            return sums.gather(T.hashing, X, table, self.deterministic)
        if n <= most_rows:
            return self.multiply(X, self.columns(T, n, X.dtype))
        return sums.gather(T.hashing, X, T, self.deterministic)

    def multiply(self, X: Matrix, table: Array) -> Array:
        if isinstance(X, Sparse):
            return sums.gather(None, X, table, self.deterministic)
        if X.values.dtype == table.dtype and (X.values.flags.c_contiguous or X.values.flags.f_contiguous):
            return X.values.T @ table
        return self._by_blocks(X, table.shape[1], lambda top, bottom: table[top:bottom])

    def _by_blocks(self, X: Dense, width: int, table_rows: Callable[[int, int], Array]) -> Array:
        """`X.T @ table` by cuBLAS, in blocks that bound the table and any copy that CuPy makes of X."""
        n, d = X.shape
        out = None
        for top, bottom in spans(n, self._workspace_cells // max(width, d)):
            table = table_rows(top, bottom)
            product = X.values[top:bottom].astype(table.dtype, copy=False).T @ table
            out = product if out is None else cupy.add(out, product, out=out)
        return out

    def spread(self, S: Hashing, Y: Matrix, n: int) -> Array:
        rows = Y.values if isinstance(Y, Dense) else self.expand(Y)
        out = cupy.empty((n, Y.shape[1]), Y.dtype)
        launch(
            "spread",
            (Y.dtype,),
            blocks_for(out.size),
            hashing_struct(S),
            values_struct(rows),
            *out.shape,
            out,
        )
        if isinstance(Y, Sparse):  # a bad index spoils cell (0, 0), which no row of the result may have drawn
            out[:1, :1] += 0 * rows[:1, :1]
        return out

    def expand(self, X: Sparse) -> Array:
        return sums.scatter(None, X, self.deterministic) if len(X.values) else cupy.zeros(X.shape, X.dtype)

    def columns(self, T: Projection, count: int, dtype: np.dtype) -> Array:
        out = cupy.empty((count, T.rows), dtype)
        blocks = blocks_for(count * blocks_for(T.rows, 2))
        launch("columns", (dtype,), blocks, hashing_struct(T.hashing), normals_struct(T), *out.shape, out)
        return out

    def moments(self, X: Matrix) -> Array:
        return moments_by_products(
            self, without_repeats(X) if isinstance(X, Sparse) else X, self._workspace_cells
        )

    def normal_residual(self, X: Matrix, x: Array, b: Array | None) -> tuple[Array, Array]:
        return normal_residual_by_products(self, X, x, b)

    def all_finite(self, result: Array) -> bool:
        return bool(cupy.isfinite(result.ravel("A")).all())
