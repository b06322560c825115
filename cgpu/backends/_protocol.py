"""What a backend must provide."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import Array, BackendName

from ._costs import Rates

Report = Callable[[int, str, float, float], None]
"""Takes a step's number, the name and the value of its objective, and the fraction of the work that is done."""


class Backend(Protocol):
    """Passes over a real, non-empty X of shape (n, d). Results are new arrays in `X.dtype`, in either order.

    A bad sparse index must never be followed. A backend raises `MalformedSparse` for it or, where that
    would stall a device, puts NaN in the result.
    """

    name: BackendName
    xp: Any
    """The array module of its arguments and results."""
    rates: Rates
    workspace_cells: int
    """How large a block of `S @ X`, or of an operator's entries, may be."""

    def running(self, X: Matrix) -> AbstractContextManager[None]:
        """The context for all work on X: its device, or the thread limits."""

    def scatter(self, S: Hashing, X: Matrix) -> Array:
        """`S @ X`, of shape (buckets, d)."""

    def scatters_first(self, T: Projection, X: Matrix) -> bool:
        """Whether `G @ (S @ X)` is quicker than `project`."""

    def project(self, T: Projection, X: Matrix) -> Array:
        """`(T @ X).T`, of shape (d, m), by adding up columns of T and without forming `S @ X`."""

    def multiply(self, X: Matrix, table: Array) -> Array:
        """`X.T @ table`, of shape (d, k), in the dtype of the table, which is float64 or `X.dtype`."""

    def spread(self, S: Hashing, Y: Matrix, n: int) -> Array:
        """`S.T @ Y`, of shape (n, k)."""

    def expand(self, X: Sparse) -> Array:
        """X as a dense array. It may have no entries, and its structure has been checked."""

    def columns(self, T: Projection, count: int, dtype: np.dtype) -> Array:
        """`T[:, :count].T`."""

    def moments(self, X: Matrix) -> Array:
        """For each column, the sums of |x|, of x², of min(x, 0)² and of x, as (4, d) float64. Duplicates add first."""

    def normal_residual(self, X: Matrix, x: Array, b: Array | None) -> tuple[Array, Array]:
        """For r = b − X @ x, in float64: `X.T @ r`, and the squared norm of each column of r. None is zero."""

    def normal_product(self, X: Matrix, table: Array, weights: Array | None) -> Array:
        """`Y.T @ (weights * (Y @ table))` in the table's dtype, where Y is X with a last column of ones."""

    def gram(self, X: Matrix, appended: Array) -> Array:
        """`X.T @ [X, appended]` in float64, from products in `X.dtype` or better. Sparse X is a CSR."""

    def quadratic_forms(self, X: Matrix, factor: Array, may_square: bool) -> Array:
        """The squared norm of each row of `X @ factor`, in float64. Sparse X is a CSR.

        If it `may_square`, the factor is conditioned well enough for `factor @ factor.T` to serve.
        """

    def ratio_product(self, X: Matrix, U: Array, V: Array, with_logs: bool) -> Array:
        """`(X / (U @ V.T)) @ V` in U's dtype, from X's nonzeros alone. Sparse X is a CSR.

        `with_logs`, a last column has each row's sum of `X * log(U @ V.T)`.
        """

    def to_cosines(self, Z: Array, frequency: float, phases: np.ndarray, amplitude: float) -> None:
        """Make a contiguous Z `amplitude * cos(frequency * Z + phases)`, in place. Each column has one phase."""

    def descend(self, factor: Array, products: Array, gram: Array, sweeps: int) -> None:
        """Sweeps of coordinate descent on each row x of `factor`, in place, towards the least ½xᵀGx − pᵀx, x ≥ 0."""

    def nonnegative_fit(self, A: np.ndarray, targets: Array, free: Array, constraint: np.ndarray | None) -> Array:
        """For each row b of `targets`, the h ≥ 0 with the least ‖Ah − b‖ and, if given, `constraint @ h == 1`.

        A has unit columns, and no more rows than columns. `free` guesses where h is positive.
        """

    def all_finite(self, result: Array) -> bool:
        """Whether a result of this backend has no NaN and no infinity."""


class HostBackend(Backend, Protocol):
    """One that also serves the small work on the host, wherever X is."""

    def between_passes(self) -> AbstractContextManager[None]:
        """The context for a loop in which small LAPACK calls alternate with passes."""

    def pushed_descent(
        self, current: np.ndarray, previous: np.ndarray, weight: float, products: np.ndarray, gram: np.ndarray,
        sweeps: int, with_gram: bool,
    ) -> tuple[np.ndarray, np.ndarray] | None:  # fmt: skip
        """A step of `_passes.dense.descent` in one kernel, or None if it has none.

        It gives the new factor, and either its Gram matrix or the alignment of each column.
        """

    def multiplicative_step(
        self, factor: np.ndarray, ratios: np.ndarray, gains: np.ndarray, last: np.ndarray, floor: float, weight: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The step of `kullback_leibler` and the push that follows it, in one kernel; or None, if it has none."""

    def dual_descent(
        self, X: Matrix, signed_costs: np.ndarray, tol: float, most_epochs: int, seed: int, report: Report
    ) -> tuple[np.ndarray, np.ndarray, int] | None:
        """An SVM's planes, its dual variables and the epochs taken, maybe short of `tol`; or None, if it has no kernel.

        Each sample's cost in each class's problem has the sign of its side.
        """
