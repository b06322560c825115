"""The two forms in which backends see a user's matrix. Both are views: they own and change nothing."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from .types import Array

SparseFormat: TypeAlias = Literal["csr", "csc", "coo"]

_TRANSPOSED: dict[SparseFormat, SparseFormat] = {"csr": "csc", "csc": "csr", "coo": "coo"}


@functools.cache
def working_dtype(stored: np.dtype, precise: bool = False) -> np.dtype:
    """The dtype in which values are summed and returned. bfloat16 is of kind V."""
    if stored.kind == "c":
        return np.dtype(np.complex64 if stored.itemsize == 8 and not precise else np.complex128)
    return np.dtype(np.float32 if stored.kind in "fV" and stored.itemsize <= 4 and not precise else np.float64)


def least_product(dtype: np.dtype) -> float:
    """What the Kullback-Leibler passes divide by in place of zero. The quotient leaves room for sums of it."""
    return float(np.finfo(dtype).tiny) ** 0.6


def spans(length: int, step: int, start: int = 0) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of at most `step` that cover `start` to `length`."""
    step = max(1, step)
    return ((low, min(low + step, length)) for low in range(start, length, step))


@dataclass  # never changed; a frozen one takes three times as long to make
class Dense:
    """A 2-D array with any strides and any numeric dtype."""

    values: Array
    precise: bool = False
    """Sum it in double precision, whatever its dtype."""
    sparse: ClassVar = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.values.dtype, self.precise)

    @property
    def T(self) -> Dense:
        return Dense(self.values.T, self.precise)

    def __getitem__(self, window: slice | tuple[slice, slice]) -> Dense:
        return Dense(self.values[window], self.precise)

    @property
    def row_major(self) -> bool:
        """Whether walking along rows is the better way through memory."""
        (n, d), (down, across) = self.shape, self.values.strides
        return d > 1 and (n == 1 or abs(across) <= abs(down))

    def map_arrays(self, function: Callable[[Array], Array]) -> Dense:
        return Dense(function(self.values), self.precise)

    def pieces(self, entries: int, max_columns: int | None = None) -> Iterator[tuple[int, int, Dense]]:
        """Blocks of about `entries` entries, each with its first row and column."""
        n, d = self.shape
        width = min(d, entries, max_columns or d)
        if not self.row_major:
            width = min(width, max(64, entries // max(n, 1)))
        for left, right in spans(d, width):
            for top, bottom in spans(n, entries // width):
                yield top, left, self[top:bottom, left:right]


@dataclass  # never changed either
class Sparse:
    """Entries in any order, repeats allowed. `rows` holds the pointers of a CSR, and `columns` of a CSC."""

    layout: SparseFormat
    shape: tuple[int, int]
    values: Array
    rows: Array
    columns: Array
    precise: bool = False
    other_layout: list[Sparse | None] | None = field(default=None, init=False, repr=False)
    """A list marks a checked CSR or CSC that will be read many times, and may keep a transposed copy. It receives a CSR
    copy of whichever of the matrix and its transpose is the CSC, when one is first needed. `replace` drops it."""
    sparse: ClassVar = True

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.values.dtype, self.precise)

    @property
    def T(self) -> Sparse:
        X = Sparse(_TRANSPOSED[self.layout], self.shape[::-1], self.values, self.columns, self.rows, self.precise)
        X.other_layout = self.other_layout
        return X

    @property
    def pointers(self) -> Array:
        return self.rows if self.layout == "csr" else self.columns

    @property
    def used(self) -> int:
        """How many of the values belong to it. On a device, buffers may run past the last pointer."""
        return len(self.values) if self.layout == "coo" else int(self.pointers[-1])

    def map_arrays(self, function: Callable[[Array], Array]) -> Sparse:
        values, rows, columns = map(function, (self.values, self.rows, self.columns))
        return replace(self, values=values, rows=rows, columns=columns)

    def owners(self, start: int, stop: int) -> tuple[int, int]:
        """The range of rows (CSR) or columns (CSC) that hold entries `start` to `stop`. Host only."""
        ends = np.array([start, stop - 1], self.pointers.dtype)  # another dtype would copy the pointers
        first, last = np.searchsorted(self.pointers, ends, side="right")
        return int(first) - 1, int(last)

    def piece(self, start: int, stop: int) -> tuple[int, int, Sparse]:
        """Entries `start` to `stop` as a matrix, with its first row and column. Host only."""
        if self.layout == "csc":
            left, top, piece = self.T.piece(start, stop)
            return top, left, piece.T
        values, columns = self.values[start:stop], self.columns[start:stop]
        if self.layout == "coo":
            return 0, 0, Sparse("coo", self.shape, values, self.rows[start:stop], columns, self.precise)
        top, bottom = self.owners(start, stop)
        pointers = self.rows[top : bottom + 1]
        if start or pointers[-1] != stop:
            pointers = pointers - start
            pointers[0], pointers[-1] = 0, stop - start
        return top, 0, Sparse("csr", (bottom - top, self.shape[1]), values, pointers, columns, self.precise)

    def __getitem__(self, rows: slice) -> Sparse:
        """A run of the rows of a CSR whose pointers have been checked."""
        low, high = int(self.rows[rows.start]), int(self.rows[rows.stop])
        entries = self.values[low:high], self.rows[rows.start : rows.stop + 1] - low, self.columns[low:high]
        return Sparse("csr", (rows.stop - rows.start, self.shape[1]), *entries, self.precise)

    def pieces(self, entries: int) -> Iterator[tuple[int, int, Sparse]]:
        return (self.piece(start, stop) for start, stop in spans(len(self.values), entries))

    def coordinates(self) -> tuple[Array, Array]:
        """The row and the column of every entry."""
        if self.layout == "coo":
            return self.rows, self.columns
        pointers, used = self.pointers, self.used
        if on_host(self):
            owners = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
        else:
            owners = np.searchsorted(pointers, np.arange(used, dtype=pointers.dtype, like=pointers), "right") - 1
        return (owners, self.columns[:used]) if self.layout == "csr" else (self.rows[:used], owners)

    def to_scipy(self, dtype: np.dtype | None = None) -> Any:
        """A SciPy array, by default in the working dtype, on the same buffers where it can be. Host only."""
        values = self.values.astype(dtype or self.dtype, copy=False)
        if self.layout == "coo":
            return sp.coo_array((values, (self.rows, self.columns)), shape=self.shape)
        if self.layout == "csr":
            return sp.csr_array((values, self.columns, self.rows), shape=self.shape)
        return sp.csc_array((values, self.rows, self.columns), shape=self.shape)


Matrix: TypeAlias = Dense | Sparse


def on_host(X: Matrix) -> bool:
    return isinstance(X.values, np.ndarray)


def to_host(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.get(order="A")


def scaled(X: Matrix, factor: float) -> Matrix:
    """A copy of X, in its working dtype, times a number."""
    return replace(X, values=X.values.astype(X.dtype, copy=False) * X.dtype.type(factor))


def trimmed(X: Matrix) -> tuple[int, int, Matrix]:
    """A COO matrix without the empty rows and columns around it, and its first row and column."""
    if not (isinstance(X, Sparse) and X.layout == "coo" and len(X.values)):
        return 0, 0, X
    top, left = int(X.rows.min()), int(X.columns.min())
    shape = int(X.rows.max()) + 1 - top, int(X.columns.max()) + 1 - left
    return top, left, replace(X, shape=shape, rows=X.rows - top, columns=X.columns - left)
