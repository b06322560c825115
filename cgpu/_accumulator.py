"""A sketch that is built up from blocks of rows."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Self

import numpy as np

from ._arguments import check_count
from ._inputs import as_matrix
from ._operators import CountGauss, Sketch, from_description
from ._record import load_record, save_record
from .backends._faults import check_structure, explain_failure, located
from .backends._generator import Hashing
from .backends._matrix import Dense, Matrix, on_host, to_host
from .backends._memory import require_memory

_MOST_BUCKET_CELLS = 2**24


class Accumulator:
    """``T @ X`` for an (n, d) matrix X that arrives in blocks of rows, in any order.

    It keeps ``S @ X`` in float64 on the host, and applies G in `result`. Only where that would take more than
    128 MB does it apply G to each block, and keep the smaller ``T @ X``. It is not for use by several threads
    at once: give each its own, and merge them.

    Parameters
    ----------
    T : CountGauss, CountSketch or Gaussian, of shape (m, n)
    d : int
    backend : {"numpy", "numba", "cuda"}, optional

    Examples
    --------
    >>> T, X = CountGauss(4, 100, seed=0), np.arange(300.0).reshape(100, 3)
    >>> acc = Accumulator(T, 3)
    >>> acc.add(X[60:], start=60)
    >>> acc.add(X[:60])
    >>> np.allclose(acc.result(), T @ X)
    True
    """

    def __init__(self, T: Sketch, d: int, backend: str | None = None) -> None:
        if not isinstance(T, Sketch):
            raise TypeError(f"T must be a CountGauss, CountSketch or Gaussian, not {type(T).__name__}")
        self._operator, self._backend = T, backend
        self._holds_buckets = isinstance(T, CountGauss)
        self._dtype: np.dtype | None = None
        self._sums = np.zeros((self._stage.shape[0], 0))
        self._widen(check_count("d", d, least=0))

    @property
    def operator(self) -> Sketch:
        """T."""
        return self._operator

    @property
    def _stage(self) -> Sketch:
        """The part of T that has been applied to the sums."""
        return self.operator.countsketch if self._holds_buckets else self.operator

    def _finished(self) -> np.ndarray:
        """`T @ X` in float64, maybe the sums themselves."""
        if not self._holds_buckets:
            return self._sums
        return self.operator.gaussian.apply(self._sums, backend=self._backend)

    def _apply_g_now(self) -> None:
        self._sums, self._holds_buckets = self._finished(), False

    def _widen(self, d: int) -> None:
        """Make room for at least d columns."""
        if d <= self._sums.shape[1]:
            return
        if self._holds_buckets and len(self._sums) > max(self.operator.shape[0], _MOST_BUCKET_CELLS // d):
            self._apply_g_now()
        require_memory(
            (len(self._sums), d), self._sums.dtype, "the sketch", "use a smaller m, or fewer columns"
        )
        sums = np.zeros((len(self._sums), d), self._sums.dtype)
        sums[:, : self._sums.shape[1]] = self._sums
        self._sums = sums

    def _admit(self, dtype: np.dtype | None) -> None:
        if dtype is not None:
            self._dtype = dtype if self._dtype is None else np.result_type(self._dtype, dtype)
            self._sums = self._sums.astype(np.result_type(self._sums, dtype), copy=False)

    def add(self, block: Any, start: int = 0) -> None:
        """Add `block` to the rows of X from `start` on. If it raises, nothing has been added.

        Parameters
        ----------
        block : array-like or sparse matrix, of shape (rows, d)
            A vector is one row, or a column if d is 1. To change rows already seen, add the difference.
        start : int
        """
        matrix, vector = as_matrix(block, "block")
        n, d = self.operator.shape[1], self._sums.shape[1]
        matrix = matrix.T if vector and d != 1 else matrix
        if matrix.shape[1] != d:
            raise ValueError(f"the block has {matrix.shape[1]} columns, but this accumulator has d = {d}")
        stop = check_count("start", start, least=0) + matrix.shape[0]
        if stop > n:
            raise ValueError(
                f"rows {start} to {stop - 1} pass the operator's n = {n}; make n larger, which costs nothing"
            )
        with located(matrix, "X", (int(start), 0)):
            self._add_at(matrix, int(start), 0)

    def _add_at(self, block: Matrix, top: int, left: int) -> None:
        height, width = block.shape
        stage = self._stage[:, top : top + height]
        if (
            isinstance(stage._recipe, Hashing)
            and on_host(block)
            and 32 * block.values.size < len(self._sums) * width
        ):
            self._add_entries(stage._recipe, block, left)
            return
        product = to_host(stage.apply(block, backend=self._backend))
        self._admit(block.dtype)
        self._sums[:, left : left + width] += product

    def _add_entries(self, S: Hashing, block: Matrix, left: int) -> None:
        """For a block far smaller than the sums, which a product would have to write in full."""
        if not isinstance(block, Dense):
            check_structure(block)
        if not np.isfinite(block.values).all():
            explain_failure(block)
        rows, columns = (
            np.indices(block.shape, sparse=True) if isinstance(block, Dense) else block.coordinates()
        )
        self._admit(block.dtype)
        for layer in range(S.layers):
            buckets, signs = S.entries(rows, layer)
            np.add.at(self._sums[:, left:], (buckets, columns), signs * block.values)

    def merge(self, other: Accumulator) -> Self:
        """Add all that `other` has seen. It must have the same operator and d, and is left as it is."""
        if not isinstance(other, Accumulator):
            raise TypeError(
                f"only an Accumulator can be merged, not {type(other).__name__}; use add for data"
            )
        if other.operator != self.operator or other._sums.shape[1] != self._sums.shape[1]:
            raise ValueError(
                f"cannot merge {other!r} into {self!r}; make both with the same operator, seed included, and the same d"
            )
        if self._holds_buckets and not other._holds_buckets:
            self._apply_g_now()
        self._admit(other._dtype)
        self._sums += other._sums if self._holds_buckets else other._finished()
        return self

    def result(self) -> np.ndarray:
        """``T @ X`` so far, as a new (m, d) host array; float32 if every block was."""
        return self._result(copy=True)

    def _result(self, copy: bool) -> np.ndarray:
        with np.errstate(over="ignore"):
            result = self._finished().astype(np.float64 if self._dtype is None else self._dtype, copy=copy)
        if not np.isfinite(result).all():
            raise ValueError(
                f"sums of the blocks overflow {result.dtype}; scale them down, or add them as float64"
            )
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to a file, which is replaced whole or not at all."""
        save_record(Path(path), self._header(), self._sums)

    def _header(self) -> dict[str, Any]:
        dtype = None if self._dtype is None else self._dtype.name
        return {
            "operator": self.operator._description(),
            "holds_buckets": self._holds_buckets,
            "dtype": dtype,
        }

    @classmethod
    def load(cls, path: str | os.PathLike[str], backend: str | None = None) -> Self:
        """Read what `save` wrote. A damaged file raises ValueError."""
        return cls._from_record(*load_record(Path(path)), backend)

    @classmethod
    def _from_record(cls, header: dict[str, Any], sums: np.ndarray, backend: str | None) -> Self:
        accumulator = cls(from_description(header["operator"]), 0, backend)
        accumulator._sums, accumulator._holds_buckets = sums, header["holds_buckets"]
        accumulator._dtype = header["dtype"] and np.dtype(header["dtype"])
        return accumulator

    def __repr__(self) -> str:
        return f"Accumulator({self.operator!r}, d={self._sums.shape[1]})"
