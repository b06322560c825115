"""Where Newton's method starts. On a CPU, a quicker method has often found the optimum already.

Newton's stopping test then has the last word, so a start can change only the time that training takes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from cgpu._passes import Home, Pass
from cgpu._passes.home import has_cpu_kernels
from cgpu._passes.iteration import solve
from cgpu._passes.rows import by_rows
from cgpu._passes.store import PartStore

from .dual import DualDescent
from .factorised import can_be_factorised, is_in_host_memory
from .liblinear import by_liblinear
from .margins import Labels
from .problem import FirstGuess, SVMProblem

_NARROW, _TALL = 256, 20  # the preconditioner then covers all features, and Newton's method takes a few steps
_FEWEST_ENTRIES = 2000  # below this, Newton's method takes no longer, and ends far nearer the optimum


def _without_features(X: Home, problem: SVMProblem, classes: np.ndarray) -> FirstGuess:
    coefficients = np.zeros((X.shape[1] + 1, len(classes)))
    coefficients[-1] = problem.without_features(classes)[0]
    return FirstGuess(coefficients, np.zeros(len(classes)), 0)


def _by_dual_descent(X: Home, rows: Home, labels: Labels, problem: SVMProblem, classes: np.ndarray) -> FirstGuess:
    """Find a start by dual coordinate descent.

    `rows` is X in the form that is quickest to descend on, which may be rounded.
    """
    solver = solve(X, DualDescent(rows, PartStore(X), labels, problem, classes), problem.max_iter)
    if not (solver.coefficients.any() and np.isfinite(solver.coefficients).all()):
        return _without_features(X, problem, classes)
    return FirstGuess(solver.coefficients.astype(np.float64), np.nan_to_num(solver.lower_bounds(X)), solver.iterations)


def starts_for(X: Home, labels: Labels, problem: SVMProblem) -> Callable[[np.ndarray], FirstGuess]:
    """Return a function that gives the start for a group of the classes."""
    plain, (n, d), is_here = partial(_without_features, X, problem), X.shape, is_in_host_memory(X)
    is_narrow, is_dense_and_tall = d <= _NARROW and n >= _TALL * d, not X.sparse and n >= d
    if can_be_factorised(X) and (n > d or not has_cpu_kernels(X)):
        return plain
    if is_narrow or is_dense_and_tall or (is_here and X.matrix.values.size < _FEWEST_ENTRIES):
        return plain
    if not (has_cpu_kernels(X) or (is_here and X.setting.execution.is_small_job)):
        return plain
    rows = X.sibling(X.run(Pass(lambda part: by_rows(part.matrix))), X.setting) if is_here else X
    if has_cpu_kernels(X):
        return partial(_by_dual_descent, X, rows.for_many_passes(single=True), labels, problem)
    if (whole := by_liblinear(rows.matrix, problem)) is None:
        return plain

    def part_of_whole(classes: np.ndarray) -> FirstGuess:
        places = np.searchsorted(problem.classes, classes)
        return FirstGuess(whole.coefficients[:, places], whole.lower_bounds[places], whole.epochs)

    return part_of_whole
