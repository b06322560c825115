"""The spellings of a product, and the checks around it, which an operator and its transpose share."""

from __future__ import annotations

import functools
import time
from typing import Any, NoReturn, cast, overload

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cgpu._base.arguments import check_axis
from cgpu._base.chunked import Chunked
from cgpu._base.exports import Exported
from cgpu._base.faults import Location
from cgpu._base.matrix import Matrix
from cgpu._base.types import Array, BackendName, DaskArray, HostMatrix, MatrixLike, Numbers
from cgpu._inputs import as_matrix
from cgpu.backends import Execution, backend_for
from cgpu.backends._choice import choose_execution, count_time
from cgpu.backends._costs import SMALL_PRODUCT
from cgpu.backends._protocol import Backend

from .products import cannot_overflow, checked_product

_AS_GIVEN = Location()


@functools.singledispatch
def multiply_chunked(X: Any, T: LinearMap, axis: int, execution: Execution, check_finite: bool) -> Any:
    """Run `T.apply` for a matrix that is not in one memory. The layer of passes, above, registers it."""
    raise TypeError(f"a {type(X).__name__} has no home; import cgpu itself")


def _vetted(X: Any) -> Any:
    if not isinstance(X, np.ndarray):  # arrays reach `apply` as they are
        as_matrix(X)
    return X


class LinearMap(LinearOperator, Exported):
    """A subclass supplies `_product`, `_cost` and `_transpose`."""

    __array_ufunc__ = None  # makes NumPy, CuPy and Dask leave `X @ T.T` to __rmatmul__

    shape: tuple[int, int]

    @property
    def T(self) -> LinearMap:
        """The transpose, which is an operator too."""
        return self._transpose()

    def _product(self, backend: Backend, X: Matrix) -> Array:
        raise NotImplementedError

    def _cost(self, X: Matrix | Chunked, axis: int) -> float:
        raise NotImplementedError

    def _multiply(self, X: Matrix | Chunked, axis: int, execution: Execution, check_finite: bool) -> Any:
        """Compute the product, once its arguments are checked and the backend is chosen."""
        if isinstance(X, Chunked):
            return multiply_chunked(X, self, axis, execution, check_finite)
        backend, m = backend_for(execution, X), self.shape[0]
        check_finite = check_finite and not cannot_overflow(X, m * X.shape[1 - axis])
        return checked_product(backend, functools.partial(self._product, backend), X, axis, m, check_finite, _AS_GIVEN)

    @overload
    def apply(
        self, X: HostMatrix, axis: int = ..., backend: BackendName | None = ...,
        deterministic: bool | None = ..., check_finite: bool = ...,
    ) -> Numbers: ...  # fmt: skip
    @overload
    def apply(
        self, X: DaskArray, axis: int = ..., backend: BackendName | None = ...,
        deterministic: bool | None = ..., check_finite: bool = ...,
    ) -> DaskArray: ...  # fmt: skip
    @overload
    def apply(
        self, X: MatrixLike, axis: int = ..., backend: BackendName | None = ...,
        deterministic: bool | None = ..., check_finite: bool = ...,
    ) -> Array: ...  # fmt: skip
    def apply(
        self, X: MatrixLike | DaskArray, axis: int = 0, backend: BackendName | None = None,
        deterministic: bool | None = None, check_finite: bool = True,
    ) -> Array | DaskArray:  # fmt: skip
        """Multiply X by this (m, n) operator along one of its axes.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n, d), (n,) or, for ``axis=1``, (d, n)
            Never changed.
        axis : {0, 1}
            0 gives ``T @ X``, and 1 gives ``X @ T.T``.
        backend : {"numpy", "numba", "cuda"}, optional
            What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
            GPU, "numpy" for a small job, and "numba" for the rest.
        deterministic : bool, optional
            Give the same bits whatever the number of threads and the order in which they run. By default it is as
            `cgpu.configure` says.
        check_finite : bool
            Raise if X holds NaN or infinity. It scans the result, or X if that is far smaller.

        Returns
        -------
        array of shape (m, d), (m,) or (d, m)
            Dense, where X lives; lazy for a Dask array. float16, bfloat16 and float32 give float32, and other real
            types float64.
        """
        axis, (matrix, vector) = check_axis(axis), as_matrix(X)
        axis, shape = 0 if vector else axis, matrix.shape
        if shape[axis] != self.shape[1]:
            self._refuse_shape(shape[:1] if vector else shape, axis)
        execution = choose_execution(matrix, backend, lambda: self._cost(matrix, axis) <= SMALL_PRODUCT, deterministic)
        start = time.perf_counter()
        out = self._multiply(matrix, axis, execution, check_finite)
        if execution.is_small_job:
            count_time(time.perf_counter() - start)
        return out[:, 0] if vector else out

    def _refuse_shape(self, shape: tuple[int, ...], axis: int) -> NoReturn:
        n = self.shape[1]
        if len(shape) == 2 and shape[1 - axis] == n:
            mend = "use " + ("T @ X (axis=0)" if axis else "X @ T.T (axis=1)") + " to reduce its other axis"
        else:
            mend = "make an operator of that size, or take a block of columns with T[:, lo:hi]"
        raise ValueError(
            f"an operator of shape {self.shape} needs {n} {'columns' if axis else 'rows'}, "
            f"but X has shape {shape}; {mend}"
        )

    @overload
    def __matmul__(self, X: HostMatrix) -> Numbers: ...
    @overload
    def __matmul__(self, X: DaskArray) -> DaskArray: ...
    @overload
    def __matmul__(self, X: LinearMap) -> LinearOperator: ...
    @overload
    def __matmul__(self, X: MatrixLike) -> Array: ...
    def __matmul__(self, X: MatrixLike | DaskArray) -> Array | DaskArray | LinearOperator:
        return self._composed(X) if isinstance(X, LinearOperator) else self.apply(X)

    def _composed(self, other: LinearOperator) -> LinearOperator:
        return LinearOperator.dot(self, other)

    @overload
    def __rmatmul__(self, X: HostMatrix) -> Numbers: ...
    @overload
    def __rmatmul__(self, X: MatrixLike) -> Array: ...
    def __rmatmul__(self, X: MatrixLike) -> Array:
        return self._transpose().apply(X, 1)

    def dot(self, X: MatrixLike | complex) -> Array | LinearOperator:
        return LinearOperator.dot(self, X) if np.isscalar(X) else self @ cast(MatrixLike, X)

    # SciPy's spellings would convert X with NumPy, which takes a polars frame's dates for numbers.
    def matvec(self, x: MatrixLike) -> Array:
        return super().matvec(_vetted(x))

    def rmatvec(self, x: MatrixLike) -> Array:
        return super().rmatvec(_vetted(x))

    def matmat(self, X: MatrixLike) -> Array:
        return super().matmat(_vetted(X))

    def rmatmat(self, X: MatrixLike) -> Array:
        return super().rmatmat(_vetted(X))

    def _matmat(self, X: Any) -> Array:
        return self.apply(X)

    def _adjoint(self) -> Any:
        return self._transpose()
