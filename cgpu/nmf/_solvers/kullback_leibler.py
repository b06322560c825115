"""A local optimum of the Kullback-Leibler loss, which is the likelihood of Poisson counts, by extrapolated EM.

A step is the multiplicative update of Lee and Seung, "Algorithms for non-negative matrix factorization" (2001), from
one fused pass. It differs from theirs in these ways:

- After a sweep, both factors are pushed on by a power of their last ratio, which keeps them positive. One that is
  pushed in the middle of a sweep makes the iteration unstable.
- An entry whose step has turned against its push is not pushed again at once.
- Entries stay above a floor until the end, as zero could never grow again.
- It stops by `MovementRule`.
"""

from __future__ import annotations

import math
from collections.abc import Generator

import numpy as np

from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.dense.blocks import downloaded, times_small
from cgpu._passes.dense.formulas import column_sums, evaluated, on_device, row_major, same, total
from cgpu._passes.ratios import entropy_term, ratio_products
from cgpu.nmf._data import Data

from .momentum import Momentum
from .passes import Sides
from .problem import COLUMNS, ROWS, FactorPair, NMFProblem, PassRequest, Solver, rebalanced
from .stopping import WINDOW, MovementRule

_TOL_OF_WEIGHTS = 0.25  # times `tol`, where U is held: two calls should agree on the weights, which are unique
_FLOOR_PER_TOL, _LEAST_FLOOR, _MOST_FLOOR = 0.1, 1e-9, 1e-5  # of a factor's mean entry
_CAUTION = 0.07
_NEGLIGIBLE = 1e-3  # of its row's sum
_ROUNDING = 1e-7  # of the sum of X


def _sums(factor: Array, dtype: type | None = None) -> Array:
    """Of each column. NumPy's own sum down short rows is several times slower than BLAS."""
    if on_device(factor):
        return column_sums(same, factor, dtype=dtype)
    return np.ones(len(factor), dtype or factor.dtype) @ factor


def _stepped(factor: Array, ratios: Array, gains: Array, l2: float, floor: float) -> Array:
    """The least of the bound on the objective that touches it at the factor. With an L2 penalty, that is a root."""
    if not l2:
        return evaluated(
            lambda factor, ratios, gains: np.maximum(factor * ratios * gains, floor), factor, ratios, gains
        )

    def root(counts: Array, half_slopes: Array) -> Array:
        return np.maximum(counts / (half_slopes + np.sqrt(half_slopes * half_slopes + l2 * counts)), floor)

    return evaluated(root, evaluated(np.multiply, factor, ratios), evaluated(np.divide, 0.5, gains))


def _pushed_on(new: Array, given: Array, old: Array, weight: float) -> Array:
    """About `new * (new / old) ** weight`, unless the step from `given` to `new` went the other way."""
    both, change = new + old, weight * (new - old)
    further = new * ((both + change) / (both - change))
    return np.where((new > given) == (new > old), further, new)


def _advance(
    X: Home, factor: Array, ratios: Array, gains: Array, last: Array, l2: float, floor: float, weight: float
) -> tuple[Array, Array]:
    """The factor after a step, and after the push that follows. `last` is the result of the previous step."""
    fused = None if l2 or on_device(factor) else X.host.multiplicative_step(factor, ratios, gains, last, floor, weight)
    if fused:
        return fused
    new = _stepped(factor, ratios, gains, l2, floor)
    return new, evaluated(_pushed_on, new, factor, last, weight)


def _gains(other: Array, l1: float) -> Array:
    """One over the slope that the sums of the other factor and the penalty give each column."""
    least = l1 + float(np.finfo(other.dtype).tiny) ** 0.5
    return evaluated(lambda sums: 1 / (sums + least), _sums(other))


def _varying_part(factors: list[Array], logs: Array) -> float:
    """The loss, less what depends on X alone."""
    first, second, log_sum = downloaded(*(_sums(each, np.float64) for each in (*factors, logs)))
    return float(first @ second - log_sum[0])


def divergence(data: Data, factors: list[Array]) -> float:
    """The loss itself, in float64."""
    U, V = (row_major(factor, np.float64) for factor in factors)
    X, pair = (data.X.T, (V, U)) if data.is_stored_by_columns else (data.X, (U, V))
    loss = entropy_term(X) + _varying_part([U, V], ratio_products(X, [pair], with_logs=True)[:, -1:])
    if not math.isfinite(loss):
        raise ValueError("the factors have overflowed; give a start of about X's size, or set tol under 1e-6")
    return max(0.0, loss)


def _with_mass(factors: list[Array], mass: float) -> list[Array]:
    """V is scaled so that the product has that sum. A step would do so too, but the floors are set before it."""
    first, second = downloaded(*(_sums(each, np.float64) for each in factors))
    own = float(first @ second)
    return [factors[ROWS], evaluated(np.multiply, factors[COLUMNS], mass / own)] if own and mass else factors


def _without_floors(
    problem: NMFProblem, factors: list[Array], floors: list[float]
) -> Generator[PassRequest, Array, list[Array]]:
    """Entries that only the floor holds up become zero, and one plain sweep makes up for them."""
    sides, factors = (COLUMNS,) if problem.holds_U else (ROWS, COLUMNS), list(factors)

    def dropped(factor: Array, floor: float, row_sums: Array) -> Array:
        return np.where(factor <= np.minimum(4 * floor, _NEGLIGIBLE * row_sums), 0, factor)

    for side in sides:
        row_sums = times_small(factors[side], np.ones((factors[side].shape[1], 1)))
        factors[side] = evaluated(dropped, factors[side], floors[side], row_sums)
    for side in sides:
        ratios, (l1, l2) = (yield PassRequest(side, factors))[:, : factors[side].shape[1]], problem.penalties[side]
        factors[side] = _stepped(factors[side], ratios, _gains(factors[1 - side], l1), l2, floor=0.0)
    return factors


def solve(sides: Sides, problem: NMFProblem, start: list[Array]) -> Solver:
    """Logarithms add a half to the cost of a pass, so the objective is looked at once in a window.

    A window in which it has risen is undone, and later ones push less. The result is the last point that was looked at.
    """
    X, k, rounding = sides.data.X, start[ROWS].shape[1], _ROUNDING * sides.data.mass
    start = _with_mass(start, sides.data.mass)
    floor = min(max(_FLOOR_PER_TOL * problem.tol, _LEAST_FLOOR), _MOST_FLOOR)
    floors = [floor * (total(same, factor) / factor.size or 1) for factor in start]
    best = [row_major(evaluated(np.maximum, *pair), sides.dtype) for pair in zip(start, floors, strict=True)]
    if problem.holds_U:
        best[ROWS] = row_major(start[ROWS], sides.dtype)
    stepped, ahead, momentum, least, converged = list(best), list(best), Momentum(), math.inf, False
    if problem.holds_U:
        rule = MovementRule(problem.tol * _TOL_OF_WEIGHTS, best, momentum)
    else:  # an entry that grows from the floor is not seen at first, so one calm window may be a lull
        rule = MovementRule(problem.tol, best, momentum, windows=2)
    for sweep in range(problem.max_iter + 1):
        is_watched = sweep % WINDOW == 0 or sweep == problem.max_iter
        ratios = yield PassRequest(COLUMNS, ahead, with_logs=is_watched)
        if is_watched:
            objective = _varying_part(ahead, ratios[:, k:]) + problem.penalty_of(ahead)
            if not (momentum.is_spent or objective <= least + rounding):
                stepped, ahead = list(best), list(best)
                momentum.restart(_CAUTION)
                rule.start_window(best)
                continue
            best, least = list(ahead), objective
            X.report(sweep, "negative log-likelihood", objective, rule.fraction_done)
            converged = sweep > 0 and sweep % WINDOW == 0 and rule.is_met(best)
            if converged or sweep == problem.max_iter:
                break
        if sweep < WINDOW:  # while the factors first part from each other, pushing leads to worse optima
            momentum.restart()
        plain = list(ahead)
        for side in (COLUMNS,) if problem.holds_U else (COLUMNS, ROWS):
            if side == ROWS:
                ratios = yield PassRequest(ROWS, plain)
            l1, l2 = problem.penalties[side]
            step = ahead[side], ratios[:, :k], _gains(plain[1 - side], l1), stepped[side]
            stepped[side], ahead[side] = _advance(X, *step, l2, floors[side], momentum.weight)
            plain[side] = stepped[side]
        momentum.count_sweep()
        if is_watched and (balance := problem.best_balance(stepped)) is not None:
            stepped, ahead = rebalanced(stepped, balance), rebalanced(ahead, balance)
    return FactorPair((yield from _without_floors(problem, best, floors)), sweep, converged)
