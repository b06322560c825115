"""The CUDA backend for input that is on a device. Only `all_finite` waits for the device."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import cupy
import numpy as np

from cgpu._base.cache import DEVICE_ENTRIES
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix, Sparse, spans
from cgpu._base.types import BackendName, DeviceArray
from cgpu.backends._costs import Rates
from cgpu.backends._routes import SCATTER_FIRST, cheaper_order

from . import tuning
from .fused import KERNELS
from .multiply import layouts, row_sums
from .multiply.blas import add_product
from .runtime.launch import blocks_for, dense_struct, device_of, hashing_struct, launch, normals_struct
from .runtime.memory import explained_memory_errors
from .scatter import dense_sums, sparse_sums


class DeviceBackend:
    name: BackendName = "cuda"
    xp: Any = cupy

    def __init__(self, deterministic: bool = False, workspace_cells: int | None = None) -> None:
        self.deterministic, self.workspace_cells = deterministic, workspace_cells or tuning.WORKSPACE_CELLS
        self.rates = Rates(tuning.NORMAL_COST, tuning.SPARSE_PENALTY)

    @contextlib.contextmanager
    def running(self, X: Matrix) -> Iterator[None]:
        if isinstance(X, Sparse) and not X.values.device == X.rows.device == X.columns.device:
            raise ValueError("the sparse matrix's data and indices are on different GPUs; move them to one")
        with device_of(X), explained_memory_errors():
            yield

    def between_passes(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def scatter(self, S: Hashing, X: Matrix) -> DeviceArray:
        if isinstance(X, Dense):
            return dense_sums.scatter(S, X, self.deterministic)
        return sparse_sums.scatter(S, X, self.deterministic)

    def scatters_first(self, T: Projection, X: Matrix) -> bool:
        (route := cheaper_order(T, X, self.rates)).log("sketch", X)
        return route is SCATTER_FIRST

    def project(self, T: Projection, X: Matrix) -> DeviceArray:
        n, most_rows = X.shape[0], self.workspace_cells // T.rows
        if isinstance(X, Dense):
            out = cupy.empty((X.shape[1], T.rows), X.dtype)
            for top, bottom in spans(n, most_rows):
                table = self._table(T.shifted(top), bottom - top, X.dtype)
                add_product(X[top:bottom], table, out, self.workspace_cells, adds=top > 0)
                del table  # before the next is made
            return out
        most_rows = min(len(X.values), most_rows)
        if X.other_layout is not None and n > most_rows and (csr := layouts.as_csr(X.T)):
            X = csr.T
        # With several layers, a table of T's own columns spares each entry all but one of them.
        is_hashed = n > most_rows or (T.layers == 1 and X.other_layout is None)
        if T.hashing and T.hashing.buckets <= min(n, most_rows) and is_hashed:
            table = self._table(T.gaussian, T.hashing.buckets, X.dtype)
            return sparse_sums.gather(T.hashing, X, table, self.deterministic)
        if n <= most_rows:
            return self.multiply(X, self._table(T, n, X.dtype))
        return sparse_sums.gather(T.hashing, X, T, self.deterministic)

    def multiply(self, X: Matrix, table: DeviceArray) -> DeviceArray:
        if isinstance(X, Sparse):
            if X.other_layout is not None and (csr := layouts.as_csr(X.T)):
                if table.shape[1] <= tuning.WIDEST_ROW_GATHER:
                    return row_sums.gather(csr, table, self.deterministic)
                X = csr.T
            return sparse_sums.gather(None, X, table, self.deterministic)
        out = cupy.empty((X.shape[1], table.shape[1]), table.dtype)
        add_product(X, table, out, self.workspace_cells, adds=False)
        return out

    def spread(self, S: Hashing, Y: Matrix, n: int) -> DeviceArray:
        rows, out = Y.values if isinstance(Y, Dense) else self.expand(Y), cupy.empty((n, Y.shape[1]), Y.dtype)
        arguments = hashing_struct(S, Y.dtype), dense_struct(rows), n, out
        launch("spread", (Y.dtype, rows.dtype), blocks_for(out.size), *arguments)
        if isinstance(Y, Sparse):  # a bad index spoils cell (0, 0), which no row of the result may have drawn
            out[:1, :1] += 0 * rows[:1, :1]
        return out

    def expand(self, X: Sparse) -> DeviceArray:
        return sparse_sums.expand(X, self.deterministic) if len(X.values) else cupy.zeros(X.shape, X.dtype)

    def columns(self, T: Projection, count: int, dtype: np.dtype) -> DeviceArray:
        out, arguments = (
            cupy.empty((count, T.rows), dtype),
            (hashing_struct(T.hashing, dtype), normals_struct(T, dtype)),
        )
        launch("columns", (dtype,), blocks_for(count * blocks_for(T.rows, 2)), *arguments, *out.shape, out)
        return out

    def _table(self, T: Projection, count: int, dtype: np.dtype) -> DeviceArray:
        """`columns`, only to be read. It is kept for the stream that made it, which alone is sure to find it ready."""
        size, draw = count * T.rows * dtype.itemsize, functools.partial(self.columns, T, count, dtype)
        if size < tuning.LEAST_CACHED_BYTES:
            return draw()
        key = T, count, dtype, cupy.cuda.runtime.getDevice(), cupy.cuda.get_current_stream().ptr
        kept = DEVICE_ENTRIES.recall(key, size, size, draw)
        return draw() if kept is None else kept

    def kernel_for(self, operation: str) -> Callable[..., Any] | None:
        return functools.partial(KERNELS[operation], self) if operation in KERNELS else None

    def all_finite(self, result: DeviceArray) -> bool:
        if not result.size:
            return True
        values, flag = result.T.ravel() if result.flags.f_contiguous else result.ravel(), cupy.zeros((), bool)
        launch("check_finite", (values.dtype,), blocks_for(values.size, 1024), values, values.size, flag)
        return not flag
