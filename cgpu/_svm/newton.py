"""The exact linear SVM with the squared hinge loss, by Newton's method with conjugate gradients.

Each class c minimises ½‖w‖² + Σᵢ costᵢ·max(0, 1 − signᵢ·wᵀyᵢ)², where yᵢ is row i of X with one more entry, the bias.
The method is Keerthi and DeCoste's, "A modified finite Newton method for fast solution of large scale linear SVMs"
(2005). It differs in three ways: one pass serves all classes, a sketch preconditions the gradients, and those run
in X's dtype for as long as that makes progress. Vectors stay in the memory of X's results.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from cgpu._base.faults import Overflow, overflow_message
from cgpu._base.matrix import to_host
from cgpu._base.memory import require_memory
from cgpu._base.progress import fraction_of_the_way
from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.dense.blocks import column_dots, downloaded, times_small
from cgpu._passes.dense.formulas import column_sums, evaluated, joined
from cgpu._passes.products import inner, times

from .dual import by_dual_descent
from .preconditioner import Nystrom
from .steps import conjugate_gradients, line_search

_STALLED = 64 * float(np.finfo(np.float64).eps)  # of the objective, in one step


@dataclass(frozen=True)
class Optimum:
    planes: np.ndarray
    """A column for each class: its normal, and then its intercept."""
    iterations: int
    converged: bool


@dataclass
class _Problems:
    """The classes that are still being solved, with a column for each."""

    signs: Array
    costs: Array
    planes: Array
    slack: Array
    """One less each sample's signed score."""

    def only(self, columns: np.ndarray) -> _Problems:
        if len(columns) == self.signs.shape[1]:
            return self
        return _Problems(*(getattr(self, field.name).take(columns, 1) for field in fields(self)))

    def objective_and_gradient(self, X: Home, bias: float, *, check: bool) -> tuple[Array, Array]:
        pull = evaluated(lambda costs, slack: costs * np.maximum(slack, 0), self.costs, self.slack)
        penalty, loss = column_dots(self.planes, self.planes), column_dots(pull, self.slack)
        pull = evaluated(lambda pull, signs: 2 * signs * pull, pull, self.signs)
        loss_gradient = joined([inner(X, pull, check=check), column_sums(np.multiply, pull, bias)[None]])
        objective = evaluated(lambda penalty, loss: penalty / 2 + loss, penalty, loss)
        return objective, evaluated(np.subtract, self.planes, loss_gradient)

    def hessian_weights(self) -> Array:
        return evaluated(lambda costs, slack: 2 * costs * (slack > 0), self.costs, self.slack)

    def move_along(self, X: Home, bias: float, step: Array) -> None:
        scores = times(X, step[:-1], check=False)
        change = evaluated(lambda signs, scores, shift: signs * (scores + bias * shift), self.signs, scores, step[-1])
        lengths = line_search(self.planes, step, self.slack, change, self.costs)
        self.planes = evaluated(lambda planes, lengths, step: planes + lengths * step, self.planes, lengths, step)
        self.slack = evaluated(lambda slack, lengths, change: slack - lengths * change, self.slack, lengths, change)


class _OptimalityRule:
    """A class is done when its objective is within `tol` of its least, which it exceeds by ½‖gradient‖² at most.

    It is also done when a step in float64 gains nothing. If that step's system was not solved, it has stalled.
    """

    def __init__(self, tol: float, classes: int, dtype: np.dtype) -> None:
        self._tol, self.objectives = tol, np.full(classes, np.inf)
        self.dtype = dtype
        """In which the next step is to be found."""
        self.has_stalled = False

    def goes_on(self, objectives: np.ndarray, squared_gradients: np.ndarray, was_solved: np.ndarray) -> np.ndarray:
        """Which classes need another step. Later calls are about those alone."""
        is_short = squared_gradients > 2 * self._tol * objectives
        gained_nothing = is_short & (self.objectives - objectives <= _STALLED * objectives)
        if self.dtype != np.float64 and (gained_nothing | ~was_solved).any():
            self.dtype, goes_on = np.dtype(np.float64), is_short
        else:
            self.has_stalled |= bool((gained_nothing & ~was_solved).any())
            goes_on = is_short & ~gained_nothing
        self.objectives = objectives[goes_on]
        return goes_on


def minimise(
    X: Home, signs: Array, costs: Array, tol: float, max_iter: int, rank: int, seed: int, bias: float
) -> Optimum:
    """`rank` bounds that of the preconditioner."""
    (n, d), classes = X.shape, signs.shape[1]
    require_memory((10 * (n + d), classes), np.dtype(np.float64), "the refinement", "use fewer features or classes")
    X = X.for_many_passes()
    planes, slack, is_optimal, epochs = by_dual_descent(X, signs, costs, tol, max_iter, seed, bias)
    unfinished = np.flatnonzero(~is_optimal)
    if not len(unfinished):
        return Optimum(planes, epochs, converged=True)

    problems = _Problems(signs, costs, planes, slack).only(unfinished)
    rule = _OptimalityRule(tol, len(unfinished), X.dtype)
    preconditioner, was_solved, first_excess = None, np.ones(len(unfinished), bool), 0.0
    planes = to_host(planes)
    with X.host.between_passes():
        for iteration in range(max_iter + 1):
            objective, gradient = problems.objective_and_gradient(X, bias, check=iteration == 0)
            objectives, squared_gradients = downloaded(objective, column_dots(gradient, gradient))
            if iteration and not np.isfinite(squared_gradients).all():
                raise Overflow(overflow_message(X.name, X.dtype))
            excess = float(squared_gradients.sum()) / (2 * float(objectives.sum()) or 1)
            first_excess = first_excess or excess
            X.report(iteration, "objective", objectives.sum(), fraction_of_the_way(first_excess, excess, tol))

            goes_on = rule.goes_on(objectives, squared_gradients, was_solved)
            if not goes_on.all() or iteration == max_iter:
                planes[:, unfinished] = to_host(problems.planes)
                if not goes_on.any() or iteration == max_iter:
                    break
                kept = np.flatnonzero(goes_on)
                problems, gradient, unfinished = problems.only(kept), gradient.take(kept, 1), unfinished[kept]

            weights = problems.hessian_weights()
            if preconditioner is None or preconditioner.dtype != rule.dtype:
                preconditioner = Nystrom(
                    X,
                    times_small(weights, np.full((len(unfinished), 1), 1 / len(unfinished))),
                    rank,
                    seed,
                    rule.dtype,
                    bias,
                )
            sizes, enough = np.sqrt(squared_gradients[goes_on]), tol * rule.objectives / 2
            step, was_solved = conjugate_gradients(preconditioner, weights, gradient, sizes, enough)
            problems.move_along(X, bias, step)
    return Optimum(planes, iteration, converged=not (goes_on.any() or rule.has_stalled))
