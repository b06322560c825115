"""A Kronecker product that is never formed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias, overload

import numpy as np

from cgpu._base.chunked import Piece, Stream
from cgpu._base.exports import Exported
from cgpu._base.faults import check_structure
from cgpu._base.matrix import Dense, Matrix, Sparse, spans, to_host
from cgpu._base.memory import require_memory
from cgpu._base.types import BackendName, Floats, HostArray, Indices, MatrixLike
from cgpu._inputs import as_memory
from cgpu._passes.entry import as_real_matrix, home_of
from cgpu._passes.home import Home
from cgpu._passes.rows import block_height
from cgpu._passes.statistics import Moments
from cgpu._passes.triangular import triangular_factor
from cgpu._passes.views.units import in_safe_unit
from cgpu.backends._costs import Effort

_Lines: TypeAlias = int | slice | list[int] | Indices


def _on_host(factor: Matrix) -> Any:
    """A factor as a NumPy or a SciPy array."""
    factor = factor.map_arrays(to_host)
    if isinstance(factor, Dense):
        return factor.values
    check_structure(factor)
    return factor.to_scipy()


def _host_rows(factor: Matrix, rows: np.ndarray) -> np.ndarray:
    array = _on_host(factor)
    return (array.tocsr()[rows].toarray() if isinstance(factor, Sparse) else array[rows]).astype(factor.dtype)


class Kronecker(Exported):
    """``A ⊗ B`` as `numpy.kron` lays it out, of which only the factors are stored.

    `cgpu.nmf.factorize` works on the factors alone. Other algorithms form its rows a block at a time.

    ``K[:, columns]`` stays implicit, ``K[rows]`` is a dense block, and ``K.toarray()`` forms it all.

    Parameters
    ----------
    A, B : array-like or sparse matrix
        Real, in memory, and usually tall with few columns.

    Examples
    --------
    >>> K = Kronecker(np.ones((40_000, 5)), np.ones((40_000, 5)))
    >>> K.shape, K[:, [0, 7]][:3].shape
    ((1600000000, 25), (3, 2))
    """

    def __init__(self, A: MatrixLike, B: MatrixLike) -> None:
        self._factors = A, B = tuple(
            as_real_matrix(as_memory(factor, name), name) for factor, name in ((A, "A"), (B, "B"))
        )
        self._columns = np.arange(A.shape[1] * B.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        A, B = self._factors
        return A.shape[0] * B.shape[0], len(self._columns)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of its entries."""
        return np.result_type(*(factor.dtype for factor in self._factors))

    def _combine(self, of_A: np.ndarray, of_B: np.ndarray) -> np.ndarray:
        """For each of our columns, the product of its factors' columns of two arrays."""
        in_A, in_B = np.divmod(self._columns, self._factors[1].shape[1])
        return of_A[..., in_A] * of_B[..., in_B]

    @overload
    def __getitem__(self, key: _Lines) -> Floats: ...
    @overload
    def __getitem__(self, key: tuple[_Lines, _Lines]) -> Kronecker | Floats: ...
    def __getitem__(self, key: _Lines | tuple[_Lines, _Lines]) -> Kronecker | Floats:
        rows: Any
        rows, columns = key if isinstance(key, tuple) else (key, None)
        if columns is not None:
            part = object.__new__(type(self))
            part._factors, part._columns = self._factors, np.atleast_1d(self._columns[columns])
            return part if isinstance(rows, slice) and rows == slice(None) else part[rows]
        height = self.shape[0]
        if isinstance(rows, slice):
            require_memory((len(range(height)[rows]), self.shape[1]), self.dtype, "the block", "take fewer rows")
            rows = np.arange(*rows.indices(height))
        rows = np.asarray(rows)
        if rows.dtype.kind not in "iu" or ((rows < -height) | (rows >= height)).any():
            raise IndexError(f"rows must be a slice, or integers below {height}")
        places = np.divmod(rows.ravel().astype(np.int64) % height, self._factors[1].shape[0])
        return self._combine(*map(_host_rows, self._factors, places)).reshape(*rows.shape, self.shape[1])

    def toarray(self) -> Floats:
        """Form the explicit matrix.

        Returns
        -------
        ndarray
            All its entries.
        """
        return self[:]

    def __matmul__(self, H: HostArray) -> Floats:
        return self.toarray() @ H

    def _as_matrix(self) -> tuple[Stream, bool]:
        """The product's rows, formed a block at a time, for algorithms that have no use for its structure."""

        def pieces() -> Iterator[Piece]:
            n, d = self.shape
            return (Piece(top, 0, Dense(self[top:bottom]), bottom / n) for top, bottom in spans(n, block_height(d)))

        stream = Stream(shape=self.shape, dtype=self.dtype, sparse=False, stored_order="rows", stored_pieces=pieces)
        return stream, False

    def __getstate__(self) -> dict[str, Any]:
        return {"_factors": tuple(map(_on_host, self._factors)), "_columns": self._columns}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._factors = tuple(as_memory(factor, "a factor") for factor in state["_factors"])
        self._columns = state["_columns"]

    def __repr__(self) -> str:
        A, B = self._factors
        return f"<Kronecker of shape {self.shape}, from factors {A.shape} and {B.shape}>"


def core_of(K: Kronecker, backend: BackendName | None) -> tuple[Home, Moments]:
    """The small Ra ⊗ Rb, which A ⊗ B equals up to the isometry Qa ⊗ Qb, and the moments of A ⊗ B itself.

    Both are in a unit of their own.
    """
    homes = (
        home_of(factor, backend, name, effort=lambda n, d: Effort(d))
        for factor, name in zip(K._factors, "AB", strict=True)
    )
    (A, _, of_A), (B, _, of_B) = (in_safe_unit(home) for home in homes)
    size = min(A.shape) * min(B.shape)
    require_memory((size, 4 * K.shape[1]), np.dtype(float), "the product's core", "use factors with fewer columns")
    core = K._combine(triangular_factor(A)[:, None], triangular_factor(B)[None]).reshape(size, -1)
    sums = Moments(*K._combine(np.array(of_A), np.array(of_B)))
    # A product is negative where exactly one of its factors is.
    first, second = (
        K._combine(of_A.negative_squares, of_B.squared_norms),
        K._combine(of_A.squared_norms, of_B.negative_squares),
    )
    sums = sums._replace(negative_squares=np.maximum(first + second - 2 * sums.negative_squares, 0))
    return home_of(core, backend, effort=lambda n, d: Effort(200)), sums
