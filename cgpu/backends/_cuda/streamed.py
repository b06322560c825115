"""The CUDA backend for input on the host: pieces go up, and their products come back."""

from __future__ import annotations

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterator

import cupy
import numpy as np

from cgpu._base.faults import check_structure
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix, Sparse, spans
from cgpu._base.types import BackendName, DeviceArray
from cgpu.backends._numpy import NumpyBackend

from . import tuning
from .device import DeviceBackend
from .runtime.memory import explained_memory_errors, free_bytes
from .runtime.uploads import uploaded


def _windows(X: Sparse, height: int, width: int) -> Iterator[tuple[int, int, Matrix]]:
    """The non-empty windows of at most that shape, in COO form."""
    rows, columns = (axis.astype(np.int64) for axis in X.coordinates())
    down, across = rows // height, columns // width
    order = np.lexsort((across, down))
    cuts = np.flatnonzero((np.diff(down[order]) != 0) | (np.diff(across[order]) != 0)) + 1
    for members in np.split(order, cuts):
        top, left = int(down[members[0]]) * height, int(across[members[0]]) * width
        shape = min(height, X.shape[0] - top), min(width, X.shape[1] - left)
        entries = X.values[members], rows[members] - top, columns[members] - left
        yield top, left, Sparse("coo", shape, *entries, X.precise)


def _runs_of_lines(X: Sparse, height: int, width: int) -> Iterator[tuple[int, int, Sparse]]:
    """A CSR in runs of at most `height` rows, or a CSC in runs of `width` columns. That needs no sort."""
    if X.layout == "csc":
        return ((0, left, run.T) for left, _, run in _runs_of_lines(X.T, width, height))
    if X.layout == "coo":
        return iter([(0, 0, X)])
    return ((top, 0, X[top:bottom]) for top, bottom in spans(X.shape[0], height) if X.rows[top] < X.rows[bottom])


def _pieces(X: Matrix, cells: int, height: int, width: int) -> Iterator[tuple[int, int, Matrix]]:
    """Pieces with at most `cells` entries, `height` rows and `width` columns."""
    if isinstance(X, Dense):
        for start, stop in spans(X.shape[0], height):
            for top, left, block in X[start:stop].pieces(cells, width):
                yield start + top, left, block
        return
    check_structure(X)
    for top, left, long_piece in X.pieces(cells):
        for down, across, piece in _runs_of_lines(long_piece, min(height, cells), min(width, cells)):
            fits = piece.shape[0] <= height and piece.shape[1] <= width
            windows = [(0, 0, piece)] if fits else _windows(piece, height, width)
            yield from ((top + down + i, left + across + j, window) for i, j, window in windows)


class StreamedBackend(NumpyBackend):
    """`spread` is inherited: it only copies rows into a result that has to end up on the host."""

    name: BackendName = "cuda"

    def __init__(self, deterministic: bool = False) -> None:
        super().__init__(deterministic)
        fitting = min(max(free_bytes() // tuning.DEVICE_BYTES_PER_UPLOADED_CELL, 1024), tuning.LARGEST_UPLOAD)
        self._cells = tuning.DETERMINISTIC_UPLOAD if deterministic else fitting
        self._device = DeviceBackend(deterministic, self._cells)
        self.rates = self._device.rates

    @contextlib.contextmanager
    def running(self, X: Matrix) -> Iterator[None]:
        with super().running(X), explained_memory_errors():
            yield

    def _sum(
        self,
        X: Matrix,
        width: int,
        dtype: np.dtype,
        product: Callable[[int, Matrix], DeviceArray],
        stored_table: bool = False,
    ) -> np.ndarray:
        """The (d, width) sum of `product(top, piece)` over the pieces of X."""
        out = np.zeros((X.shape[1], width), dtype)
        most = max(1, self._cells // width)
        pieces = uploaded(_pieces(X, self._cells, most if stored_table else X.shape[0], most))
        with contextlib.closing(pieces):
            # Pieces with the same columns add up on the device, so the host waits only once for them all.
            for (left, count), run in itertools.groupby(pieces, lambda placed: (placed[1], placed[2].shape[1])):
                total = functools.reduce(operator.iadd, (product(top, piece) for top, _, piece in run))
                out[left : left + count] += total.get(order="A")
        return out

    def scatter(self, S: Hashing, X: Matrix) -> np.ndarray:
        return self._sum(X, S.buckets, X.dtype, lambda top, piece: self._device.scatter(S.shifted(top), piece).T).T

    def project(self, T: Projection, X: Matrix) -> np.ndarray:
        return self._sum(X, T.rows, X.dtype, lambda top, piece: self._device.project(T.shifted(top), piece))

    def multiply(self, X: Matrix, table: np.ndarray) -> np.ndarray:
        def product(top: int, piece: Matrix) -> DeviceArray:
            return self._device.multiply(piece, cupy.asarray(np.ascontiguousarray(table[top : top + piece.shape[0]])))

        return self._sum(X, table.shape[1], table.dtype, product, stored_table=True)

    def columns(self, T: Projection, count: int, dtype: np.dtype) -> np.ndarray:
        out = np.empty((count, T.rows), dtype)
        for top, bottom in spans(count, self._cells // T.rows):
            out[top:bottom] = self._device.columns(T.shifted(top), bottom - top, dtype).get()
        return out
