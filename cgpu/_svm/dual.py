"""A start for the exact SVM from dual coordinate descent. On sparse text it is usually the optimum already.

The method is Hsieh, Chang, Lin, Keerthi and Sundararajan's, "A dual coordinate descent method for large-scale linear
SVM" (2008). Its result is accepted by its duality gap.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cgpu._base.types import Array
from cgpu._passes import Home, Part, Pass
from cgpu._passes.dense.blocks import column_dots
from cgpu._passes.dense.formulas import evaluated
from cgpu._passes.products import inner, times
from cgpu._passes.statistics import stored_entries

_LEAST_TOL = 1e-6  # of the objective, which float32 weights reach
_NARROW, _TALL = 256, 20  # the preconditioner then covers all features, and Newton's method takes a few steps
_FEWEST_ENTRIES = 2000  # below this, Newton's method takes no longer, and ends far nearer the optimum


class Start(NamedTuple):
    planes: Array
    slack: Array
    """One less each sample's signed score."""
    is_optimal: np.ndarray
    """For each class, whether the duality gap proves its objective to be within the tolerance."""
    epochs: int


def by_dual_descent(X: Home, signs: Array, costs: Array, tol: float, most_epochs: int, seed: int, bias: float) -> Start:
    """The descent visits rows at random, so it needs a sparse X in the host's memory. Elsewhere the start is zero."""

    def descend(part: Part) -> Any:
        arguments = signs * costs, max(tol, _LEAST_TOL), most_epochs, seed, X.report
        return part.unchecked(lambda matrix: X.host.dual_descent(matrix, *arguments), (), np.float64)

    classes = signs.shape[1]
    is_at_hand = X.sparse and isinstance(signs, np.ndarray) and not X.passes_are_costly
    is_narrow = X.shape[1] <= _NARROW and X.shape[0] >= _TALL * X.shape[1]
    applies = is_at_hand and bias == 1 and not is_narrow and stored_entries(X) >= _FEWEST_ENTRIES
    no_planes, whole_slack = np.zeros_like(signs, shape=(X.shape[1] + 1, classes)), evaluated(np.abs, signs)
    zero = Start(no_planes, whole_slack, np.zeros(classes, bool), 0)
    if not (applies and isinstance(found := X.run(Pass(descend)), tuple) and np.isfinite(found[0]).all()):
        return zero
    planes, duals, epochs = found
    slack, pull = 1 - signs * (times(X, planes[:-1]) + planes[-1]), signs * duals
    objective = column_dots(planes, planes) / 2 + column_dots(costs * np.maximum(slack, 0), slack)
    combined, softness = inner(X, pull), column_dots(duals, duals / np.where(costs, costs, 1)) / 4
    dual_objective = duals.sum(axis=0) - softness - (column_dots(combined, combined) + pull.sum(axis=0) ** 2) / 2
    if not (objective <= costs.sum(axis=0)).all():  # worse than no start, as on features of unlike sizes
        return zero
    return Start(planes, slack, objective - dual_objective <= tol * objective, epochs)
