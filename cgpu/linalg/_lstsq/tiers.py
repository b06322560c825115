"""The shortest solution of a wide system whose columns have any units.

Columns of about one size form a tier, which is factorised on its own scale. Rank is decided on the tiers scaled
alike. The shortest x favours large columns, so it would exploit their rounding errors, which can dwarf a whole
small column. Each tier is therefore confined to the span that it and the larger ones really have, as in Hough
and Vavasis's complete orthogonal decomposition.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from cgpu._base.memory import require_memory
from cgpu._base.types import Array
from cgpu._passes import Home, Part, Pass, Rows
from cgpu._passes.rows import checked_ascending, dense_rows, without_empty_rows
from cgpu._passes.triangular import equivalent_on_host, stacked_factor
from cgpu.linalg._accuracy import rank_of

_TIER_BITS = 4
_HARMLESS_CONDITION = 30

Tiers = dict[int, np.ndarray]
"""By exponent e: for the tier's columns C, some F with FᵀF = CCᵀ/4ᵉ."""
Weights = dict[int, np.ndarray]
"""By exponent e: the w for which a column c of that tier has the entry cᵀw/2ᵉ in x."""
Solver = Callable[[np.ndarray], Weights]


def _normalised(rows: Array) -> tuple[Array, Array, Array]:
    """Return the places of the rows that are not zero, their exponents, and those rows over 2 to that power."""
    largest = np.abs(rows).max(axis=1)
    places = np.flatnonzero(largest)
    exponents = np.frexp(largest[places])[1] // _TIER_BITS * _TIER_BITS
    return places, exponents, np.ldexp(rows[places], -exponents[:, None])


def merged(*several: Tiers) -> Tiers:
    """Join two results. Rows pile up until a factorisation would halve them."""
    tiers = {}
    for exponent in set().union(*several):
        rows = np.vstack([each[exponent] for each in several if exponent in each])
        tiers[exponent] = stacked_factor(rows) if len(rows) > 2 * rows.shape[1] else rows
    return tiers


def tiers_of(A: Home) -> Tiers:
    """Group the columns by size. One pass over A."""
    n = A.shape[0]
    require_memory((n, 12 * n), np.dtype(float), f"the factorisation of {A.name}", "use fewer rows")

    def step(part: Part) -> Tiers:
        tiers: Tiers = {}
        for _, rows in dense_rows(part, without_empty_rows(part.matrix)[0], least_height=n):
            _, exponents, unit = _normalised(rows)
            found = {
                e: equivalent_on_host(part, unit[exponents == e])
                for e in checked_ascending(np.unique(exponents)).tolist()
            }
            tiers = merged(tiers, found)
        return tiers

    return A.T.run(Pass(step, combine=merged, needs="rows"))


def solution_for(A: Home, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """Return x, and x in the units of the tiers. One pass over A."""
    sides = next(iter(weights.values())).shape[1]

    def step(part: Part) -> Array:
        both = part.backend.xp.zeros((part.matrix.shape[0], 2 * sides))
        for span, rows in dense_rows(part):
            places, exponents, unit = _normalised(rows)
            for exponent in checked_ascending(np.unique(exponents)).tolist():
                x = unit[members := exponents == exponent] @ part.put(weights[exponent])
                both[span][places[members]] = np.hstack([x, np.ldexp(x, exponent)])
        return both

    both = A.T.run(Pass(step, Rows(0, 2 * sides, np.dtype(np.float64), "host"), needs="rows"))
    return both[:, :sides], both[:, sides:]


def _solve_gram(R: np.ndarray, b: np.ndarray) -> np.ndarray:
    return scipy.linalg.cho_solve((R, False), b, check_finite=False)


def _nested(tiers: Tiers, basis: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, dict[int, int]]:
    """Rotate the basis so that each tier, with the larger ones, spans its first so many columns."""
    basis, rank = basis.copy(), int(basis.shape[1])
    spans: dict[int, int] = dict.fromkeys(tiers, rank)
    factor = np.empty((0, len(basis)))
    factors: dict[int, np.ndarray] = {}  # by span, of all the tiers that stay within it
    for exponent in sorted(tiers, reverse=True)[:-1]:
        factor = stacked_factor(factor, tiers[exponent])
        if (span := max([rank_of(scipy.linalg.svdvals(factor), dtype), *factors])) >= rank:
            break
        spans[exponent], factors[span] = span, factor
    for span, factor in reversed(factors.items()):
        basis[:, :rank] = basis[:, :rank] @ np.linalg.svd(factor @ basis[:, :rank])[2].T
        rank = span
    return basis, spans


def shortest_solver(tiers: Tiers, basis: np.ndarray, dtype: np.dtype) -> Solver:
    """Return a solver for the least ‖x‖. `basis` is an orthonormal one of the range."""
    order = sorted(tiers, reverse=True)
    spans: dict[int, int] = dict.fromkeys(order, int(basis.shape[1]))

    def factorised() -> tuple[np.ndarray, np.ndarray]:
        """Factorise the tiers.

        Each direction is scaled by the largest tier that reaches it, so that nothing overflows.
        """
        levels = np.array([next(e for e in order if k < spans[e]) for k in range(basis.shape[1])])
        return levels, stacked_factor(*(confined(tiers[e] @ basis, e, levels) for e in order))

    def confined(rows: np.ndarray, exponent: int, levels: np.ndarray) -> np.ndarray:
        return np.ldexp(np.where(levels >= exponent, rows, 0), exponent - levels)

    levels, R = factorised()
    if len(order) > 1 and (values := scipy.linalg.svdvals(R))[0] > _HARMLESS_CONDITION * values[-1]:
        basis, spans = _nested(tiers, basis, dtype)
        levels, R = factorised()

    def solve(b: np.ndarray) -> Weights:
        y = _solve_gram(R, np.ldexp(basis.T @ b, -levels[:, None]))
        return {e: basis @ confined(y.T, e, levels).T for e in order}

    return solve


def balanced_solver(tiers: Tiers, basis: np.ndarray) -> Solver:
    """Return a solver for the least ‖x‖ with the columns scaled alike, which never relies on large ones cancelling."""
    R = stacked_factor(*(rows @ basis for rows in tiers.values()))

    def solve(b: np.ndarray) -> Weights:
        w = basis @ _solve_gram(R, basis.T @ b)
        return {exponent: np.ldexp(w, -exponent) for exponent in tiers}

    return solve
