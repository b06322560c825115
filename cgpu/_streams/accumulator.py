"""A sketch that is built up from blocks of rows."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Self

import numpy as np

from cgpu._base.arguments import check_count
from cgpu._base.chunked import Chunked
from cgpu._base.exports import Exported
from cgpu._base.faults import Location, check_entries
from cgpu._base.generator import Hashing
from cgpu._base.matrix import Dense, Matrix, on_host, to_host
from cgpu._base.memory import require_memory
from cgpu._base.types import Array, BackendName, MatrixLike, Numbers
from cgpu._inputs import as_matrix
from cgpu._operators import CountGauss, Sketch, from_description
from cgpu._passes.home import Setting, new_home
from cgpu._passes.products import sketch
from cgpu.backends._choice import choose_execution
from cgpu.backends._costs import SMALL_PRODUCT

from .record import load_record, save_record

_MOST_BUCKET_CELLS = 2**24


class Accumulator(Exported):
    """``T @ X`` for an (n, d) matrix X that arrives in blocks of rows, in any order.

    It keeps ``S @ X`` in float64 where the blocks are, and applies G in `result`. Only where that would take more
    than 128 MB does it apply G to each block, and keep the smaller ``T @ X``. It is not for use by several threads
    at once: give each its own, and merge them.

    Parameters
    ----------
    T : CountGauss, CountSketch or Gaussian, of shape (m, n)
        The operator. Its n may be far above the number of rows.
    d : int
        The number of columns of X.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Examples
    --------
    >>> T, X = CountGauss(4, 100, seed=0), np.arange(300.0).reshape(100, 3)
    >>> acc = Accumulator(T, 3)
    >>> acc.add(X[60:], start=60)
    >>> acc.add(X[:60])
    >>> np.allclose(acc.result(), T @ X)
    True
    """

    def __init__(self, T: Sketch, d: int, backend: BackendName | None = None) -> None:
        if not isinstance(T, Sketch):
            raise TypeError(f"T must be a CountGauss, CountSketch or Gaussian, not {type(T).__name__}")
        self._operator, self._backend = T, backend
        self._holds_buckets = isinstance(T, CountGauss)
        self._dtype: np.dtype | None = None
        self._sums = np.zeros((self._stage.shape[0], 0))
        self._on_devices: dict[int, Array] = {}
        self._widen(check_count("d", d, least=0))

    @property
    def operator(self) -> Sketch:
        """The operator T."""
        return self._operator

    @property
    def _stage(self) -> Sketch:
        """The part of T that has been applied to the sums."""
        return self.operator.countsketch if self._holds_buckets else self.operator

    def _finished(self) -> np.ndarray:
        """Compute `T @ X` in float64, maybe the sums themselves."""
        if not self._holds_buckets:
            return self._with_device_sums()
        return self.operator.gaussian.apply(self._with_device_sums(), backend=self._backend)

    def _apply_g_now(self) -> None:
        self._sums, self._holds_buckets = self._finished(), False

    def _widen(self, d: int) -> None:
        """Make room for at least d columns."""
        if d <= self._sums.shape[1]:
            return
        if self._holds_buckets and len(self._sums) > max(self.operator.shape[0], _MOST_BUCKET_CELLS // d):
            self._apply_g_now()
        require_memory((len(self._sums), d), self._sums.dtype, "the sketch", "use a smaller m, or fewer columns")
        sums = np.zeros((len(self._sums), d), self._sums.dtype)
        sums[:, : self._sums.shape[1]] = self._sums
        self._sums = sums

    def _admit(self, dtype: np.dtype | None) -> None:
        if dtype is not None:
            self._dtype = dtype if self._dtype is None else np.result_type(self._dtype, dtype)
            self._sums = self._sums.astype(np.result_type(self._sums, dtype), copy=False)

    def add(self, block: MatrixLike, start: int = 0) -> None:
        """Add `block` to the rows of X from `start` on. If it raises, nothing has been added.

        Parameters
        ----------
        block : array-like or sparse matrix, of shape (rows, d)
            A vector is one row, or a column if d is 1. To change rows already seen, add the difference.
        start : int
            The row of X at which the block begins.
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
        self._add_at(matrix, int(start), 0, Location(top=int(start)))

    def _add_at(self, block: Matrix | Chunked, top: int, left: int, where: Location) -> None:
        height, width = block.shape
        stage = self._stage[:, top : top + height]
        if (
            isinstance(stage._recipe, Hashing)
            and not isinstance(block, Chunked)
            and on_host(block)
            and 32 * block.values.size < len(self._sums) * width
        ):
            self._add_entries(stage._recipe, block, left, where)
            return
        execution = choose_execution(block, self._backend, is_small=lambda: stage._cost(block, axis=0) <= SMALL_PRODUCT)
        with new_home(block, Setting(execution, where)) as home:
            product = sketch(home, stage)
            self._admit(block.dtype)
            if isinstance(product, np.ndarray):
                self._sums[:, left : left + width] += product
            else:
                device = product.device.id
                self._on_devices[device] = product.astype(self._sums.dtype) + self._on_devices.get(device, 0)

    def _with_device_sums(self) -> np.ndarray:
        """Return the sums, with those that have been waiting on devices."""
        while self._on_devices:
            self._sums += to_host(self._on_devices.popitem()[1])
        return self._sums

    def _add_entries(self, S: Hashing, block: Matrix, left: int, where: Location) -> None:
        """Add a block entry by entry. It is far smaller than the sums, which a product would write in full."""
        check_entries(block, where)
        rows, columns = np.indices(block.shape, sparse=True) if isinstance(block, Dense) else block.coordinates()
        self._admit(block.dtype)
        for layer in range(S.layers):
            buckets, signs = S.entries(rows, layer)
            np.add.at(self._sums[:, left:], (buckets, columns), signs * block.values)

    def merge(self, other: Accumulator) -> Self:
        """Add all that another accumulator has seen.

        Parameters
        ----------
        other : Accumulator
            It must have the same operator and d, and is left as it is.

        Returns
        -------
        Accumulator
            This one.
        """
        if not isinstance(other, Accumulator):
            raise TypeError(f"only an Accumulator can be merged, not {type(other).__name__}; use add for data")
        if other.operator != self.operator or other._sums.shape[1] != self._sums.shape[1]:
            raise ValueError(
                f"cannot merge {other!r} into {self!r}; make both with the same operator, seed included, and the same d"
            )
        if self._holds_buckets and not other._holds_buckets:
            self._apply_g_now()
        self._admit(other._dtype)
        self._sums += other._with_device_sums() if self._holds_buckets else other._finished()
        return self

    def result(self) -> Numbers:
        """Give ``T @ X`` for the blocks so far.

        Returns
        -------
        ndarray of shape (m, d)
            A new array, in float32 if every block was.
        """
        return self._result(copy=True)

    def _result(self, copy: bool) -> np.ndarray:
        with np.errstate(over="ignore"):
            result = self._finished().astype(np.float64 if self._dtype is None else self._dtype, copy=copy)
        if not np.isfinite(result).all():
            raise ValueError(f"sums of the blocks overflow {result.dtype}; scale them down, or add them as float64")
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to a file, which is replaced whole or not at all.

        Parameters
        ----------
        path : path-like
            The file.
        """
        save_record(Path(path), self._header(), self._with_device_sums())

    def _header(self) -> dict[str, Any]:
        dtype = None if self._dtype is None else self._dtype.name
        return {
            "operator": self.operator._description(),
            "holds_buckets": self._holds_buckets,
            "dtype": dtype,
        }

    @classmethod
    def load(cls, path: str | os.PathLike[str], backend: BackendName | None = None) -> Self:
        """Read what `save` wrote. A damaged file raises ValueError.

        Parameters
        ----------
        path : path-like
            The file.
        backend : {"numpy", "numba", "cuda"}, optional
            What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
            GPU, "numpy" for a small job, and "numba" for the rest.

        Returns
        -------
        Accumulator
            It goes on from where the saved one was.
        """
        return cls._from_record(*load_record(Path(path)), backend)

    @classmethod
    def _from_record(cls, header: dict[str, Any], sums: np.ndarray, backend: BackendName | None) -> Self:
        accumulator = cls(from_description(header["operator"]), 0, backend)
        accumulator._sums, accumulator._holds_buckets = sums, header["holds_buckets"]
        accumulator._dtype = header["dtype"] and np.dtype(header["dtype"])
        return accumulator

    def __getstate__(self) -> dict[str, Any]:
        self._with_device_sums()
        return {name: value for name, value in vars(self).items() if name != "_on_devices"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _on_devices={})

    def __repr__(self) -> str:
        return f"Accumulator({self.operator!r}, d={self._sums.shape[1]})"
