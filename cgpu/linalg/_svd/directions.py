"""The leading right singular vectors of a tall matrix, as eigenvectors of its Gram matrix.

Squaring hides values far below the largest. So the work goes in stages: each locks the vectors that it can
resolve, and the next looks only at what is orthogonal to them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cgpu._base.faults import Overflow
from cgpu._base.generator import word
from cgpu._base.types import Array
from cgpu._passes import between_passes, derived
from cgpu._passes.dense.blocks import like, no_columns, overlaps, random_columns, times_small
from cgpu._passes.dense.formulas import cast, column_maxima, evaluated, joined
from cgpu._passes.products import inner
from cgpu._passes.statistics import stored_entries
from cgpu._passes.views.centred import Centred
from cgpu._passes.views.units import is_safe

from .lanczos import Eigenpairs, Goal, largest_eigenpairs, orthogonal_to

_BLOCK = 16
_LARGEST_GRAM = 4096
_GRAM_BYTES_PER_CELL = 24  # with its temporaries
_SMALL_GRAM = 512  # up to this, or to a few times k, LAPACK is as quick as Lanczos
_WIDEST_STAGE = 1e-3  # however tight the tolerance, a stage takes the eigenvalues down to this fraction of its first
_SINGLE_PRECISION_TOL = 1e-5
_WORTH_MEASURING = 100  # float32's worst-case rounding over the allowed error; it usually errs far less
_ROUNDING_SHARE = 1 / 8  # of the allowed error, which the measured rounding may take
_CONVERGED_AT_ONCE = 1e-4  # a shortfall that shows a gap, past which float64 soon gives all its digits

# In multiply-adds of a large dense product.
_THIN_PRODUCT_COST, _SPARSE_PRODUCT_COST, _PAIR_COST = 2, 6, 40


def _gram_pays(A: Centred, k: int) -> bool:
    (n, m), X = A.shape, A.home
    if m <= max(4 * k, 128):
        return True
    if _GRAM_BYTES_PER_CELL * m * m > X.workspace_bytes:
        return False
    if m > _LARGEST_GRAM or X.passes_are_costly:
        return m <= _LARGEST_GRAM and (m <= _SMALL_GRAM or X.has_whole_rows)
    stored, vectors = stored_entries(X), 4 * k + 100
    forming = min(n * m * m / 2, _PAIR_COST * stored**2 / n if X.sparse else np.inf)
    per_vector = 2 * stored * (_SPARSE_PRODUCT_COST if X.sparse else _THIN_PRODUCT_COST)
    return forming + _THIN_PRODUCT_COST * m * m * vectors < per_vector * vectors


def _from_gram(A: Centred, goal: Goal, none: Array, seed: int) -> tuple[Eigenpairs, float] | None:
    """Return the eigenpairs and the scale of A to which they belong, unless the Gram matrix leaves
    the dtype's range.
    """
    m, k = A.shape[1], goal.count
    if not (np.isfinite(A.gram).all() and (largest := np.diagonal(A.gram).max()) > np.finfo(A.home.dtype).tiny ** 0.5):
        return None
    if m <= max(_SMALL_GRAM, 6 * k):
        values, vectors = A.spectrum
        found = Eigenpairs(values[:k] / largest, vectors[:, :k], 0.0)
    else:  # steps are cheap here, so the vectors too are made accurate
        tight = replace(goal, tol=goal.tol**3, rounding=float(np.finfo(float).eps) ** 1.5)
        host = derived(A.home, A.gram)
        found = largest_eigenpairs(
            host, lambda V: A.gram @ V / largest, tight, _BLOCK, np.empty((m, 0)), seed, is_trial=True
        )
        if found.shortfall * goal.tol**2 > 1:
            return None
    return replace(found, vectors=like(none, found.vectors)), largest**-0.5


def _scale(A: Centred, seed: int) -> float:
    """Return about 1/‖A‖. This pass also checks the entries, and that their squares are safe, as centring has."""
    X = A.home
    largest = float(column_maxima(np.abs, inner(X, random_columns(X, (X.shape[0], 1), X.dtype, seed)))[0])
    if largest and not (A.is_centred or is_safe(np.array(largest * largest), X.dtype)):
        raise Overflow
    return 1 / (largest or 1)


def _scaled_gram(A: Centred, scale: float) -> Callable[[Array], Array]:
    def apply(V: Array) -> Array:
        factor = V.dtype.type(scale)
        return evaluated(np.multiply, A.gram_times(evaluated(np.multiply, V, factor)), factor)

    return apply


def _in_single_precision(A: Centred, scale: float, goal: Goal, block: int, seed: int) -> Eigenpairs | None:
    """Twice as quick, and as good where the iteration's error is well above float32's rounding."""
    is_possible = goal.tol >= _SINGLE_PRECISION_TOL and is_safe(np.array(scale * scale), np.dtype(np.float32))
    if A.home.dtype == np.float32 or not is_possible or not (single := A.in_single_precision()):
        return None
    X, rounding = single.home, float(np.finfo(np.float32).eps)
    none = no_columns(X, A.shape[1], np.float32)
    found = largest_eigenpairs(
        X, _scaled_gram(single, scale), replace(goal, rounding=rounding), block, none, seed, is_trial=True
    )
    worst_rounding, allowed = rounding * max(found.values[0], (A.cancelled * scale) ** 2), goal.tol * found.values
    if _WORTH_MEASURING * allowed[-1] <= worst_rounding or not _CONVERGED_AT_ONCE <= found.shortfall <= 1:
        return None
    V = cast(found.vectors, np.float64)
    V = times_small(V, np.linalg.inv(np.linalg.cholesky(overlaps(V, V))).T)
    if allowed[-1] <= worst_rounding:
        # Rounding that has turned a vector raises its value in float32, and lowers its true Ritz value.
        ritz_values = np.linalg.eigvalsh(overlaps(V, _scaled_gram(A, scale)(V)))[::-1]
        if not (np.abs(ritz_values - found.values) <= _ROUNDING_SHARE * allowed).all():
            return None
    return replace(found, vectors=V)


def working_precision(dtype: np.dtype, tol: float) -> np.dtype:
    return dtype if tol >= _SINGLE_PRECISION_TOL else np.dtype(np.float64)


def leading_directions(A: Centred, k: int, tol: float, block: int | None, seed: int) -> Eigenpairs:
    """Return k orthonormal columns, with the singular values that they stand for."""
    X, m = A.home, A.shape[1]
    dtype = working_precision(X.dtype, tol)
    goal = Goal(k, 2 * tol, float(np.finfo(dtype).eps))  # an eigenvalue errs twice as much as its root
    spare = 6 if X.sparse else 10  # a wider block saves passes, but costs a sparse product more than a dense one
    locked, locked_values = no_columns(X, m, dtype), list[float]()
    from_gram = _from_gram(A, goal, locked, seed) if _gram_pays(A, k) else None
    found, scale = from_gram or (None, _scale(A, seed))
    block = block or (_BLOCK if X.is_quick_to_read else -(-(k + spare) // 8) * 8)
    rounding = float(np.finfo(X.dtype).eps) if found else goal.rounding
    apply, largest = _scaled_gram(A, scale), (A.cancelled * scale) ** 2
    with between_passes(X):
        found = found or _in_single_precision(A, scale, goal, block, seed)
        while True:
            stage_seed = word(seed, locked.shape[1] + 1)
            found = found or largest_eigenpairs(X, apply, goal, block, locked, stage_seed)
            values = found.values
            top = values[0] if locked.shape[1] else max(values[0], largest)
            resolved = int((values >= min(rounding / tol * top, _WIDEST_STAGE * values[0])).sum())
            if not locked.shape[1]:
                goal = replace(goal, floor=(8 * goal.rounding) ** 2 * top)
            if resolved == goal.count or values[0] <= 16 * goal.floor:
                singular_values = np.sqrt(np.maximum([*locked_values, *values], 0)) / scale
                return Eigenpairs(singular_values, joined([locked, found.vectors], axis=1), found.shortfall)
            # One more product clears them of the weak directions, in which their errors would look like values.
            cleared = apply(found.vectors[:, :resolved]) / like(locked, values[:resolved])
            locked = np.concatenate([locked, orthogonal_to(X, [locked], cleared, stage_seed)], axis=1)
            locked_values.extend(values[:resolved])
            goal, found, rounding = replace(goal, count=k - locked.shape[1]), None, goal.rounding
