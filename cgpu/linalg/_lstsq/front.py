"""Least squares by the cheapest route whose result can be verified."""

from __future__ import annotations

import math
import numbers
import warnings
from dataclasses import dataclass, field
from typing import Generic, Literal, overload

import numpy as np

from cgpu._base.arguments import resolve_seed
from cgpu._base.exports import Exported
from cgpu._base.types import Array, BackendName, Floats, HostMatrix, MatrixLike, Result, Seed
from cgpu._passes import Effort, Home, as_result, home_of, run_algorithm

from .problem import Problem
from .tall import solve_tall
from .wide import solve_wide


@dataclass(frozen=True, eq=False)
class LeastSquares(Exported, Generic[Result]):
    """The outcome of `lstsq`.

    Parameters
    ----------
    x : array of shape (d,) or (d, k)
        Where A lives.
    residual_norm : float, or ndarray of shape (k,)
        ‖b − Ax‖, without the ridge term. With ``approximate=True`` it is estimated from the sketch.
    iterations : int
        Steps of refinement, each one pass over A.
    converged : bool
        Whether x was verified, on A itself, to have the least residual and a direct solver's backward error.
    method : {"normal", "sketch", "direct"}
        The normal equations, a sketched preconditioner, or a QR factorisation.
    """

    x: Result = field(repr=False)
    residual_norm: float | Floats
    iterations: int
    converged: bool
    method: Literal["normal", "sketch", "direct"]


def _solve(A: Home, b: MatrixLike, ridge: float, approximate: bool, seed: int) -> LeastSquares[Array]:
    with np.errstate(all="ignore"):  # whatever overflows fails the test of convergence
        problem = Problem(A, b, ridge)
        if A.shape[0] >= A.shape[1]:
            solution, iterations, method = solve_tall(problem, approximate, seed)
        else:
            solution, iterations, method = solve_wide(problem), 0, "direct"
    x, norms = as_result(A, solution.x * problem.sizes), solution.residual_norms * problem.sizes
    if problem.is_vector:
        x, norms = x[:, 0], float(norms[0])
    return LeastSquares(x, norms, iterations, bool(solution.converged.all()), method)


@overload
def lstsq(
    A: HostMatrix, b: MatrixLike, seed: Seed = ..., *, ridge: float = ..., approximate: bool = ...,
    backend: BackendName | None = ...,
) -> LeastSquares[Floats]: ...  # fmt: skip
@overload
def lstsq(
    A: MatrixLike, b: MatrixLike, seed: Seed = ..., *, ridge: float = ..., approximate: bool = ...,
    backend: BackendName | None = ...,
) -> LeastSquares[Array]: ...  # fmt: skip
def lstsq(
    A: MatrixLike, b: MatrixLike, seed: Seed = None, *, ridge: float = 0.0, approximate: bool = False,
    backend: BackendName | None = None,
) -> LeastSquares[Array]:  # fmt: skip
    """Minimise ‖Ax − b‖² + ridge·‖x‖², as accurately as a direct solver.

    Among equal x it gives the shortest, unless that would spoil the fit by making large columns cancel.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        Real, of any rank, with columns in any units. The gain is where n is far above d.
    b : array-like of shape (n,) or (n, k)
        One right-hand side, or several.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Fixes the random draws. None takes a new one.
    ridge : float
        The weight of the penalty on ‖x‖².
    approximate : bool
        Stop after one pass over A, with a residual typically within a few percent of the least.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Returns
    -------
    LeastSquares
        If `converged` is False without `approximate`, there is a warning too.

    Examples
    --------
    >>> lstsq([[1, 0], [1, 1], [1, 2]], [1, 3, 5], seed=0).x.round(12)
    array([1., 2.])
    """
    if isinstance(ridge, bool) or not isinstance(ridge, numbers.Real) or not 0 <= float(ridge) < math.inf:
        raise ValueError(f"ridge must be a finite number, not negative, but is {ridge!r}")
    seed = resolve_seed(seed)
    home = home_of(A, backend, "A", effort=lambda n, d: Effort(min(n, d) + 20))
    result = run_algorithm(lambda X: _solve(X, b, float(ridge), approximate, seed), home, "lstsq")
    if not (result.converged or (approximate and result.method == "sketch")):
        mend = "convert A to float64" if home.dtype == np.float32 else "rescale b"
        warnings.warn(
            f"lstsq did not reach the least residual: A is too near rank-deficient, or x does not fit {home.dtype}; "
            f"add a ridge, drop nearly dependent columns, or {mend}",
            stacklevel=2,
        )
    return result
