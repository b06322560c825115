"""Least squares by sketch and precondition."""

from __future__ import annotations

import math
import numbers
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arguments import Seed, resolve_seed
from .._passes import Passes
from ..backends._faults import explain_failure
from ..backends._inputs import as_matrix
from ..backends._matrix import Array, on_host
from ._embedding import Preconditioner, factor_of_transpose, rank_cutoff, reduce_system, sketches
from ._refinement import Refined, Refinement


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The outcome of `lstsq`.

    Attributes
    ----------
    x : array of shape (d,) or (d, k)
        Where A lives.
    residual_norm : float, or ndarray of shape (k,)
        ‖b − Ax‖, without the ridge term. With ``approximate=True`` it is estimated from the sketch.
    iterations : int
        Steps of conjugate gradients, each one pass over A.
    converged : bool
        Whether x was verified to have the backward error of a direct solver.
    method : {"sketch", "direct"}
    """

    x: Array = field(repr=False)
    residual_norm: Any
    iterations: int
    converged: bool
    method: str


def _right_hand_sides(b: Any, A: Passes) -> tuple[np.ndarray, bool]:
    matrix, vector = as_matrix(b, "b")
    if matrix.shape[0] != A.shape[0]:
        raise ValueError(f"A has {A.shape[0]} rows, but b has {matrix.shape[0]}; they must agree")
    passes = Passes(matrix, "numpy" if on_host(matrix) else "cuda", "b")
    sides = passes.rows(slice(None))
    if not np.isfinite(sides).all():
        explain_failure(matrix, "b")
    return sides, vector


def _sketch_rows(A: Passes) -> int:
    """More rows mean fewer passes. Take them while their QR costs no more than a few passes."""
    d = A.shape[1]
    return min(12 * A.matrix.values.size // (d * d), 96 * d)


def _solve_tall(A: Passes, b: np.ndarray, ridge: float, approximate: bool, seed: int) -> tuple[Refined, str]:
    d, iterations = A.shape[1], 0
    rows, nonzeros = (max(_sketch_rows(A), 20 * d), 8) if approximate else (_sketch_rows(A), 2)
    for S in sketches(A, rows, nonzeros, seed):
        R = reduce_system(A, b, S)
        damping = math.sqrt(ridge) * np.eye(d if ridge else 0, d)
        P = Preconditioner.of(np.vstack([R[:d, :d], damping]), A.dtype)
        x = P.basis @ (P.left[: min(d, len(R))].T @ R[:d, d:])
        if S and approximate:
            # The fit to the sketch's own noise shrinks its residual, by as much as it swells the true one.
            estimate = np.linalg.norm(R[:, :d] @ x - R[:, d:], axis=0) / (1 - len(P.values) / S.shape[0])
            return Refined(x, estimate, 0, False), "sketch"
        if S and P.lost_rank(A, seed):
            continue
        result = Refinement(A, b, ridge, P).run(x)
        result.iterations = iterations = iterations + result.iterations
        if result.converged:
            break
    return result, "sketch" if S else "direct"


def _solve_wide_dense(A: Passes, b: np.ndarray, ridge: float) -> Refined:
    A.check_entries()
    U, values, Vt = np.linalg.svd(A.rows(slice(None)), full_matrices=False)
    kept = values > rank_cutoff(A.dtype) * values[0]
    x = Vt[kept].T / (values[kept] + ridge / values[kept]) @ (U[:, kept].T @ b)
    return Refined(x, np.linalg.norm(b - A.times(x), axis=0), 0, True)


def _solve_wide_sparse(A: Passes, b: np.ndarray, ridge: float) -> Refined:
    """x = Aᵀy with (AAᵀ + ridge·I) y = b, through the R of Aᵀ: the seminormal equations, refined."""
    n = A.shape[0]
    R = np.vstack([factor_of_transpose(A), math.sqrt(ridge) * np.eye(n if ridge else 0, n)])
    P = Preconditioner.of(R, A.dtype, scale_columns=False)  # scaling rows of A would reweight the problem
    x, y, residual = np.zeros((A.shape[1], b.shape[1])), np.zeros_like(b), b
    for _ in range(8):
        reachable = P.basis.T @ (residual - ridge * y)
        misfit = np.linalg.norm(reachable * P.values[:, None], axis=0) * P.scales[0]
        size = P.values.max(initial=0) * P.scales[0] * np.linalg.norm(x, axis=0) + np.linalg.norm(b, axis=0)
        if converged := bool((misfit <= 16 * np.finfo(A.dtype).eps * size).all()):
            break
        step = P.basis @ reachable
        x, y = x + A.inner(step).T, y + step
        residual = b - A.times(x)
    return Refined(x, np.linalg.norm(residual, axis=0), 0, converged)


def lstsq(
    A: Any,
    b: Any,
    seed: Seed = None,
    *,
    ridge: float = 0.0,
    approximate: bool = False,
    backend: str | None = None,
) -> LeastSquares:
    """Minimise ‖Ax − b‖² + ridge·‖x‖², as accurately as a direct solver. Among equal x, the shortest.

    Parameters
    ----------
    A : array-like or sparse matrix, of shape (n, d)
        Real, of any rank. Sketching pays where n is far above d; elsewhere a direct solver is used.
    b : array-like of shape (n,) or (n, k)
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
    ridge : float
    approximate : bool
        Stop after one pass over A, with a residual typically within a few percent of the least.
    backend : {"numpy", "numba", "cuda"}, optional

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
    seed, passes = resolve_seed(seed), Passes(A, backend, "A")
    sides, vector = _right_hand_sides(b, passes)
    # Sides of size 1 keep squared norms from overflowing or vanishing. Powers of two scale exactly.
    sizes = np.ldexp(1.0, np.frexp(np.abs(sides).max(axis=0))[1] - 1)
    sides = np.asfortranarray(sides / sizes)
    if passes.shape[0] < passes.shape[1]:
        solve = _solve_wide_sparse if passes.sparse else _solve_wide_dense
        result, method = solve(passes, sides, float(ridge)), "direct"
    else:
        result, method = _solve_tall(passes, sides, float(ridge), approximate, seed)
    if not (result.converged or approximate):
        warnings.warn(
            "lstsq did not reach a direct solver's accuracy; A is too near rank-deficient, so add a ridge",
            stacklevel=2,
        )
    x, norms = passes.beside(result.x * sizes), result.residual_norms * sizes
    return LeastSquares(
        x[:, 0] if vector else x,
        float(norms[0]) if vector else norms,
        result.iterations,
        result.converged,
        method,
    )
