"""A Kronecker product that is never formed."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._inputs import as_matrix
from ._operators import Gaussian, Sketch
from ._passes import Passes
from .backends._matrix import Sparse, to_host
from .backends._memory import require_memory


def _host_rows(factor: Any, rows: np.ndarray) -> np.ndarray:
    matrix = as_matrix(factor)[0].map_arrays(to_host)
    block = matrix.to_scipy().tocsr()[rows] if isinstance(matrix, Sparse) else matrix.values[rows]
    return (block.toarray() if sp.issparse(block) else block).astype(matrix.dtype)


class Kronecker:
    """``A ⊗ B`` as `numpy.kron` lays it out, for `cgpu.nmf.factorize`. Only the factors are stored.

    ``K[:, columns]`` stays implicit, ``K[rows]`` is a dense block, and ``K.toarray()`` forms it all.

    Parameters
    ----------
    A, B : array-like or sparse matrix
        Real, and usually tall with few columns.

    Examples
    --------
    >>> K = Kronecker(np.ones((40_000, 5)), np.ones((40_000, 5)))
    >>> K.shape, K[:, [0, 7]][:3].shape
    ((1600000000, 25), (3, 2))
    """

    def __init__(self, A: Any, B: Any) -> None:
        self._factors = A, B = Passes(A, None, "A").matrix, Passes(B, None, "B").matrix
        self._columns = np.arange(A.shape[1] * B.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        A, B = self._factors
        return A.shape[0] * B.shape[0], len(self._columns)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(factor.dtype for factor in self._factors))

    def _combine(self, of_A: np.ndarray, of_B: np.ndarray) -> np.ndarray:
        """For each of our columns, the product of its factors' columns of two arrays."""
        in_A, in_B = np.divmod(self._columns, self._factors[1].shape[1])
        return of_A[..., in_A] * of_B[..., in_B]

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, None)
        if columns is not None:
            part = copy.copy(self)
            part._columns = np.atleast_1d(self._columns[columns])
            return part if isinstance(rows, slice) and rows == slice(None) else part[rows]
        height = self.shape[0]
        if isinstance(rows, slice):
            require_memory(
                (len(range(height)[rows]), self.shape[1]), self.dtype, "the block", "take fewer rows"
            )
            rows = np.arange(*rows.indices(height))
        rows = np.asarray(rows)
        if rows.dtype.kind not in "iu" or ((rows < -height) | (rows >= height)).any():
            raise IndexError(f"rows must be a slice, or integers below {height}")
        places = np.divmod(rows.ravel().astype(np.int64) % height, self._factors[1].shape[0])
        return self._combine(*map(_host_rows, self._factors, places)).reshape(*rows.shape, self.shape[1])

    def toarray(self) -> np.ndarray:
        """The explicit matrix."""
        return self[:]

    def __matmul__(self, H: Any) -> np.ndarray:
        return self.toarray() @ H

    def __repr__(self) -> str:
        A, B = self._factors
        return f"<Kronecker of shape {self.shape}, from factors {A.shape} and {B.shape}>"


class KroneckerPasses(Passes):
    """Passes over the small core Ra ⊗ Rb, which A ⊗ B equals up to the isometry Qa ⊗ Qb."""

    def __init__(self, K: Kronecker, backend: str | None) -> None:
        A, B = (Passes(factor, backend, name) for factor, name in zip(K._factors, "AB", strict=True))
        self._product, self._factor_moments = K, (A.moments, B.moments)
        size = min(A.shape) * min(B.shape)
        require_memory(
            (size, 4 * K.shape[1]), np.dtype(float), "the product's core", "use factors with fewer columns"
        )
        core = K._combine(A.triangular_factor()[:, None], B.triangular_factor()[None]).reshape(size, -1)
        super().__init__(core, backend)

    @functools.cached_property
    def moments(self) -> np.ndarray:
        of_A, of_B = self._factor_moments
        sizes, squares, both_negative = self._product._combine(of_A, of_B)
        one_negative = self._product._combine(of_A[[1, 2]], of_B[[2, 1]]).sum(axis=0) - 2 * both_negative
        return np.array([sizes, squares, np.maximum(one_negative, 0)])

    def sketch(self, T: Sketch, axis: int = 0) -> np.ndarray:
        """A Gaussian on the core has exactly the distribution of a Gaussian on the whole product."""
        return super().sketch(Gaussian(T.shape[0], T.shape[1], T.seed), axis)
