"""A local optimum of ½‖X − U @ V.T‖², by hierarchical alternating least squares (HALS) with extrapolation.

Each half of a sweep is one pass over X, and then coordinate descent on one factor: Gillis and Glineur, "Accelerated
multiplicative updates and hierarchical ALS algorithms for nonnegative matrix factorization" (2012). A sweep starts from
factors that are pushed on along their last step, as in Ang and Gillis, "Accelerating nonnegative matrix factorization
algorithms using extrapolation" (2019). It differs from theirs in these ways:

- Both factors are pushed at once. One that is pushed in the middle of a sweep makes the iteration unstable.
- The push starts again when the descent turns against it, which shows long before the objective rises: O'Donoghue and
  Candès, "Adaptive restart for accelerated gradient schemes" (2015).
- The more alike the factors are, the more descents follow a pass.
- It stops by `MovementRule`.
"""

from __future__ import annotations

import math

import numpy as np

from cgpu._base.types import Array
from cgpu._passes.dense.blocks import column_dots, downloaded, like
from cgpu._passes.dense.descent import Push, descended_with_alignment, descended_with_gram, pushed_with_gram
from cgpu._passes.dense.formulas import cast, evaluated, row_major

from .momentum import Momentum
from .passes import Sides
from .problem import COLUMNS, ROWS, FactorPair, NMFProblem, PassRequest, Penalty, Solver, rebalanced
from .stopping import WINDOW, MovementRule
from .weights import from_products

_FLOAT32_ERROR = 1e-4  # the least squared error of which float32 holds two digits
_FEWEST_DESCENTS, _FIRST_DESCENTS, _MOST_DESCENTS = 2, 3, 12
_MOST_COORDINATE_STEPS = 160  # for a row after each pass; more would cost more than the passes that they save


def _penalised(products: Array, gram: Array, penalty: Penalty) -> tuple[Array, Array]:
    if not any(penalty):
        return products, gram
    ridge = like(gram, penalty.l2 * np.eye(len(gram)))
    return evaluated(np.subtract, products, penalty.l1), evaluated(np.add, gram, ridge)


def _descents_for(gram: np.ndarray) -> int:
    """A descent gains about twice the least eigenvalue of the factors' cosines. So many shrink the error e times."""
    lengths = np.sqrt(np.diagonal(gram))
    used = np.flatnonzero(lengths)
    most = min(_MOST_DESCENTS, _MOST_COORDINATE_STEPS // len(gram))
    if most <= _FEWEST_DESCENTS or not len(used):
        return _FEWEST_DESCENTS
    least = np.linalg.eigvalsh(gram[np.ix_(used, used)] / np.outer(lengths[used], lengths[used]))[0]
    return max(_FEWEST_DESCENTS, round(1 / max(2 * least, 1 / most)))


def _by_side(leading: int, of_leading: Array, of_following: Array) -> list[Array]:
    return [of_leading, of_following] if leading == ROWS else [of_following, of_leading]


def solve(sides: Sides, problem: NMFProblem, start: list[Array]) -> Solver:
    """Sweeps are made in float32 for as long as that can tell the error."""
    X, total, penalties = sides.data.X, sides.data.total or 1.0, problem.penalties
    # The leading factor's push is formed twice, so it is the shorter. Weights that must sum to one are never pushed.
    leading = ROWS if problem.sum_to_one or X.shape[0] <= X.shape[1] else COLUMNS
    following = 1 - leading
    previous = factors = [row_major(factor, sides.dtype) for factor in start]
    momentum, descents, converged = Momentum(), [_FIRST_DESCENTS] * 2, False
    rule = MovementRule(problem.tol, factors, momentum)
    for sweep in range(1, problem.max_iter + 1):
        pushes = [Push(*pair, momentum.weight) for pair in zip(factors, previous, strict=True)]
        ahead, ahead_gram = pushed_with_gram(X, pushes[leading])
        products = yield PassRequest(following, _by_side(leading, ahead, factors[following]))
        if problem.sum_to_one:
            follower = from_products(X, factors[following], products, ahead_gram, sum_to_one=True)
            gram = follower.T @ follower
        else:
            quadratic = _penalised(products, ahead_gram, penalties[following])
            follower, gram = descended_with_gram(X, pushes[following], *quadratic, descents[following])
        overlaps = None if sweep % WINDOW else column_dots(follower, products)

        products = yield PassRequest(leading, _by_side(leading, ahead, follower))
        quadratic = _penalised(products, gram, penalties[leading])
        leader, alignment = descended_with_alignment(X, pushes[leading], *quadratic, descents[leading])
        previous, factors = factors, _by_side(leading, leader, follower)
        momentum.count_sweep()
        if alignment < 0:
            momentum.restart()
        if overlaps is None:
            continue

        overlaps, *grams = (each.astype(np.float64) for each in downloaded(overlaps, ahead_gram, gram))
        squared_error = 1 + (float(np.vdot(*grams)) - 2 * float(overlaps.sum())) / total
        X.report(sweep, "relative error", math.sqrt(max(squared_error, 0)), rule.fraction_done)
        if converged := rule.is_met(factors):
            break
        descents[following], descents[leading] = map(_descents_for, grams)
        if squared_error < _FLOAT32_ERROR and gram.dtype == np.float32:
            previous = factors = [cast(factor, np.float64) for factor in factors]
            momentum.restart()
        if (ratios := problem.best_balance(factors)) is not None:
            factors, previous = rebalanced(factors, ratios), rebalanced(previous, ratios)
    return FactorPair(factors, sweep, converged)
