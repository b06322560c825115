"""A local optimum of ½‖X − U @ V.T‖², by hierarchical alternating least squares (HALS) with extrapolation.

Each half of a sweep is one pass over X, and then coordinate descent on one factor: Gillis and Glineur, "Accelerated
multiplicative updates and hierarchical ALS algorithms for nonnegative matrix factorization" (2012). One factor is then
pushed on along its last step, as in Ang and Gillis, "Accelerating nonnegative matrix factorization algorithms using
extrapolation" (2019). It stops by `MovementRule`.
"""

from __future__ import annotations

import math

import numpy as np

from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.blocks import column_dots, downloaded, like
from cgpu._passes.formulas import cast, evaluated, row_major
from cgpu._passes.nonnegative import descend

from .passes import Sides
from .problem import COLUMNS, ROWS, FactorPair, NMFProblem, PassRequest, Penalty, Solver, rebalanced
from .stopping import WINDOW, MovementRule
from .weights import from_products

_FLOAT32_ERROR = 1e-4  # the least squared error of which float32 holds two digits
_MOST_WEIGHT = 0.9
_DESCENTS = 3  # for each pass


class Momentum:
    """How far to push. The weight grows as in Nesterov's method, and starts again whenever the objective rises."""

    def __init__(self) -> None:
        self._steps, self._objective = 0, math.inf

    @property
    def weight(self) -> float:
        return min(self._steps / (self._steps + 2), _MOST_WEIGHT)

    def observe(self, objective: float, rounding: float) -> None:
        self._steps = self._steps + 1 if objective <= self._objective + rounding else 0
        self._objective = objective


def _pushed_on(new: Array, old: Array, weight: float) -> Array:
    return np.maximum(new + weight * (new - old), 0)


def _descend(X: Home, factor: Array, products: Array, gram: Array, penalty: Penalty) -> None:
    if any(penalty):
        products = evaluated(np.subtract, products, penalty.l1)
        gram = evaluated(np.add, gram, like(gram, penalty.l2 * np.eye(len(gram))))
    descend(X, factor, products, gram, _DESCENTS)


def _squared_error(total: float, V: Array, products: Array, grams: list[Array]) -> float:
    """‖X − U @ V.T‖² over ‖X‖², from one factor, its products with X, and both Gram matrices."""
    overlaps, first, second = (each.astype(np.float64) for each in downloaded(column_dots(V, products), *grams))
    return 1 + (float(np.vdot(first, second)) - 2 * float(overlaps.sum())) / total


def solve(sides: Sides, problem: NMFProblem, start: list[Array]) -> Solver:
    """Sweeps are made in float32 for as long as that can tell the error."""
    X, total, penalties = sides.data.X, sides.data.total or 1.0, problem.penalties
    # Pushing both factors on is unstable. The shorter one costs less, but weights that sum to one must stay so.
    leading = ROWS if problem.sum_to_one or X.shape[0] <= X.shape[1] else COLUMNS
    following = 1 - leading
    factors = [row_major(factor, sides.dtype) for factor in start]
    last, rule, momentum, converged = row_major(factors[leading]), MovementRule(problem.tol, factors), Momentum(), False
    for sweep in range(1, problem.max_iter + 1):
        products = yield PassRequest(following, factors)
        leading_gram = factors[leading].T @ factors[leading]
        if problem.sum_to_one:
            factors[following] = from_products(X, factors[following], products, leading_gram, sum_to_one=True)
        else:
            _descend(X, factors[following], products, leading_gram, penalties[following])
        gram = factors[following].T @ factors[following]
        error = _squared_error(total, factors[following], products, [gram, leading_gram])
        momentum.observe(error + 2 * problem.penalty_of(factors) / total, rounding=4 * float(np.finfo(gram.dtype).eps))
        X.report(sweep, "relative error", math.sqrt(max(error, 0)), rule.fraction_done)

        products = yield PassRequest(leading, factors)
        _descend(X, factors[leading], products, gram, penalties[leading])
        if error < _FLOAT32_ERROR and gram.dtype == np.float32:
            factors, momentum = [cast(factor, np.float64) for factor in factors], Momentum()
        if sweep == problem.max_iter or sweep % WINDOW == 0:
            converged = sweep % WINDOW == 0 and rule.is_met(factors)
            if converged or sweep == problem.max_iter:
                break
            if (ratios := problem.best_balance(factors)) is not None:
                factors = rebalanced(factors, ratios)
                last = evaluated(np.multiply, last, like(last, 1 / ratios if leading == COLUMNS else ratios))
        last, factors[leading] = factors[leading], evaluated(_pushed_on, factors[leading], last, momentum.weight)
    return FactorPair(factors, sweep, converged)
