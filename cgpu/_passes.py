"""The passes that NMF, the solvers and the certificate make over a matrix, wherever it lives.

Arguments and results are thin host arrays, so algorithms on top are plain NumPy and written once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from ._inputs import as_matrix
from ._operators import CountSketch, Sketch
from ._products import checked_product
from .backends import choose_backend
from .backends._faults import check_structure
from .backends._matrix import Array, Matrix, Sparse, on_host, spans, to_host
from .backends._memory import require_memory

_BLOCK_ENTRIES = 2**21

Picker = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Passes:
    """A real, non-empty matrix X in one memory."""

    shape: tuple[int, int]
    dtype: np.dtype
    sparse: bool

    def __init__(self, X: Any, backend: str | None = None, name: str = "X") -> None:
        if hasattr(X, "dask"):
            raise TypeError(
                f"only products and cgpu.nmf take Dask arrays; call {name}.compute() if it fits in memory"
            )
        self.matrix, self.name = as_matrix(X, name)[0], name
        self.shape, self.dtype = self.matrix.shape, self.matrix.dtype
        self.sparse = isinstance(self.matrix, Sparse)
        check_real_matrix(self.shape, self.dtype, name)
        self.backend = choose_backend(backend, self.matrix)

    def _checked(self, product: Callable[[Matrix], Array], axis: int, height: int) -> np.ndarray:
        return to_host(checked_product(self.backend, product, self.matrix, axis, height, True, self.name))

    def sketch(self, T: Sketch, axis: int = 0) -> np.ndarray:
        """`T @ X`, or `X @ T.T`."""
        return self._checked(lambda X: T._product(self.backend, X), axis, T.shape[0])

    def pick_from_sketch(self, T: Sketch, scales: np.ndarray, pick: Picker) -> np.ndarray:
        """`pick(T @ X, scales)`, which names columns. It must name the same ones if only others are removed."""
        return pick(self.sketch(T), scales)

    def _multiply(self, V: np.ndarray, axis: int) -> np.ndarray:
        table = V if V.dtype == self.dtype else V.astype(np.float64, copy=False)
        return self._checked(
            lambda X: self.backend.multiply(X, self.backend.xp.asarray(table)).T, axis, V.shape[1]
        )

    def inner(self, V: np.ndarray) -> np.ndarray:
        """`V.T @ X`, summed in V's precision."""
        return self._multiply(V, 0)

    def times(self, V: np.ndarray) -> np.ndarray:
        """`X @ V`, summed in V's precision."""
        return self._multiply(V, 1)

    @functools.cached_property
    def moments(self) -> np.ndarray:
        """For each column, the sums of |x|, of x² and of min(x, 0)²."""
        return self._checked(self.backend.moments, 0, 3).astype(np.float64)

    def normal_residual(self, x: np.ndarray, b: Array | None = None) -> tuple[np.ndarray, np.ndarray]:
        """For r = b − X @ x: `X.T @ r`, and r's squared column norms. `b` comes from `resident`."""
        with self.backend.running(self.matrix):
            product, squares = self.backend.normal_residual(self.matrix, self.backend.xp.asarray(x), b)
            return to_host(product), to_host(squares)

    def resident(self, array: np.ndarray) -> Array:
        """A tall array, put where the passes run so that each need not fetch it."""
        with self.backend.running(self.matrix):
            return self.backend.xp.asarray(array)

    @property
    def T(self) -> Passes:
        return Passes(self.matrix.T, self.backend.name, f"{self.name}.T")

    @property
    def precise(self) -> Passes:
        """The same passes, summing in float64."""
        return Passes(replace(self.matrix, precise=True), self.backend.name, self.name)

    def row_parts(self, height: int) -> Iterator[Passes]:
        """Passes over consecutive runs of rows. A sparse matrix on a device stays whole."""
        if self.sparse and not on_host(self.matrix):
            yield self
            return
        rows = self._host_rows if self.sparse else self.matrix.values
        yield from (
            Passes(rows[top:bottom], self.backend.name, self.name)
            for top, bottom in spans(self.shape[0], height)
        )

    def columns(self, indices: np.ndarray) -> np.ndarray:
        """A few columns, dense."""
        if self.sparse:
            selector = np.zeros((self.shape[1], len(indices)), self.dtype)
            selector[indices, np.arange(len(indices))] = 1
            return self.times(selector)
        with self.backend.running(self.matrix):
            chosen = self.matrix.values[:, self.backend.xp.asarray(indices)]
            return to_host(chosen).astype(self.dtype, copy=False)

    @functools.cached_property
    def _host_rows(self) -> Any:
        X = self.matrix.map_arrays(to_host)
        assert isinstance(X, Sparse)
        check_structure(X)
        return X.to_scipy().tocsr()

    def rows(self, which: slice | np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """Some rows as a dense float64 block, of all the columns or of some."""
        with self.backend.running(self.matrix):
            block: Any = self._host_rows[which] if self.sparse else to_host(self.matrix.values[which])
        block = block if columns is None else block[:, columns]
        return (block.toarray() if self.sparse else block).astype(np.float64, copy=False)

    def row_blocks(self, height: int, columns: np.ndarray | None = None) -> Iterator[np.ndarray]:
        return (self.rows(slice(*span), columns) for span in spans(self.shape[0], height))

    def check_entries(self) -> None:
        """Raise for NaN, infinity or a bad index, as any product does."""
        self.sketch(CountSketch(1, self.shape[0], seed=0))

    def triangular_factor(
        self, columns: np.ndarray | None = None, beside: np.ndarray | None = None
    ) -> np.ndarray:
        """R of X = QR, or of some columns, with more columns `beside` them; by a tall-skinny QR on the host."""
        beside = np.empty((self.shape[0], 0)) if beside is None else beside
        d = (self.shape[1] if columns is None else len(columns)) + beside.shape[1]
        R = np.empty((0, d))
        require_memory(
            (min(self.shape[0], 2 * d), 2 * d),
            R.dtype,
            f"the QR factorisation of {self.name}",
            "use fewer columns",
        )
        for top, bottom in spans(self.shape[0], max(d, block_height(d))):
            block = self.rows(slice(top, bottom), columns)
            R = stacked_factor(R, np.hstack([block, beside[top:bottom]]) if beside.size else block)
        return R

    def misfit(self, W: np.ndarray, H: np.ndarray) -> float:
        """‖X − WH‖², entry by entry."""
        blocks = (slice(*span) for span in spans(self.shape[0], block_height(self.shape[1])))
        return sum(float(np.square(self.rows(block) - W[block] @ H).sum()) for block in blocks)

    def beside(self, array: np.ndarray) -> Array:
        """A result, in X's dtype and where X lives."""
        with self.backend.running(self.matrix):
            array = array.astype(self.dtype, copy=False)
            return array if on_host(self.matrix) else self.backend.xp.asarray(array)

    def for_host_array(self, Z: Any) -> Passes:
        """Passes over a small matrix derived from X. They stay on the host."""
        return Passes(Z, "numba" if self.backend.name == "numba" else "numpy")


def check_real_matrix(shape: tuple[int, ...], dtype: np.dtype, name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {dtype}; take its real part or its absolute value")
    if 0 in shape:
        raise ValueError(f"{name} has shape {shape}; it needs at least one row and one column")


def block_height(width: int) -> int:
    return max(1, _BLOCK_ENTRIES // width)


def stacked_factor(*blocks: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of some blocks, one above the other."""
    stacked = np.empty((sum(map(len, blocks)), blocks[0].shape[1]), order="F")
    np.concatenate(blocks, out=stacked)
    return scipy.linalg.qr(stacked, overwrite_a=True, mode="raw", check_finite=False)[1]
