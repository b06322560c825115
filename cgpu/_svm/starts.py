"""Where Newton's method starts. On a CPU, a quicker method has often found the optimum already.

Newton's stopping test then has the last word, so a start can change only the time that training takes.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cgpu._base.faults import check_structure
from cgpu._base.matrix import Dense, Matrix, Sparse, on_host
from cgpu._passes import Home, Pass
from cgpu._passes.home import has_cpu_kernels
from cgpu._passes.iteration import solve
from cgpu._passes.rows import by_rows
from cgpu._passes.store import PartStore

from .dual import DualDescent
from .margins import Labels
from .problem import SVMProblem

_NARROW, _TALL = 256, 20  # the preconditioner then covers all features, and Newton's method takes a few steps
_FEWEST_ENTRIES = 2000  # below this, Newton's method takes no longer, and ends far nearer the optimum
_MOST_FACTORISED, _MOST_FACTORISED_CELLS = 128, 2**21  # features, and cells of X
_DUAL_TOL, _PRIMAL_TOL = 200, 1  # LIBLINEAR's tolerances, over ours, at which its result usually passes our test
_SAFE_RANGE = 1e-6, 1e9  # of a sample's cost times its squared entries; beyond it, LIBLINEAR may never stop


class Start(NamedTuple):
    coefficients: np.ndarray
    lower_bounds: np.ndarray
    """On each class's objective."""
    epochs: int


def is_in_host_memory(X: Home) -> bool:
    return isinstance(X.matrix, Dense | Sparse) and not X.passes_are_costly and on_host(X.matrix)


def is_small_and_narrow(X: Home) -> bool:
    """Whether each class's Hessian costs less to factorise than conjugate gradients would."""
    (n, d), matrix = X.shape, X.matrix
    return is_in_host_memory(X) and d <= _MOST_FACTORISED and n * d <= _MOST_FACTORISED_CELLS and matrix.values.size > 0


def _without_features(X: Home, problem: SVMProblem, classes: np.ndarray) -> Start:
    coefficients = np.zeros((X.shape[1] + 1, len(classes)))
    coefficients[-1] = problem.without_features(classes)[0]
    return Start(coefficients, np.zeros(len(classes)), 0)


def _by_dual_descent(X: Home, rows: Home, labels: Labels, problem: SVMProblem, classes: np.ndarray) -> Start:
    """`rows` is X in the form that is quickest to descend on, which may be rounded."""
    solver = solve(X, DualDescent(rows, PartStore(X), labels, problem, classes), problem.max_iter)
    if not (solver.coefficients.any() and np.isfinite(solver.coefficients).all()):
        return _without_features(X, problem, classes)
    return Start(solver.coefficients.astype(np.float64), np.nan_to_num(solver.lower_bounds(X)), solver.iterations)


def _by_liblinear(X: Matrix, problem: SVMProblem) -> Start | None:
    """All classes at once, by the solver that scikit-learn would choose."""
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm._classes import LinearSVC

    labels, own, rest, values = problem.labels, problem.own, problem.rest, X.values
    count, size = int(problem.classes.max()) + 1, max(float(values.max()), -float(values.min()))
    totals, strengths = [np.bincount(labels, each, count) for each in (own, rest)], size * size * np.maximum(own, rest)
    if not (all(each.all() for each in totals) and _SAFE_RANGE[0] < strengths.max() < _SAFE_RANGE[1]):
        return None
    if isinstance(X, Sparse):
        check_structure(X)
        values = (
            X.values.astype(np.float64, copy=False),
            *(each.astype(np.int32, copy=False) for each in (X.columns, X.rows)),
        )
        values = sp.csr_array(values, X.shape)
    is_dual = X.shape[0] < X.shape[1]
    model = LinearSVC(
        dual=is_dual, tol=problem.tol * (_DUAL_TOL if is_dual else _PRIMAL_TOL), fit_intercept=problem.bias > 0,
        intercept_scaling=problem.bias or 1, class_weight=dict(enumerate(totals[0] / totals[1])),
        random_state=problem.seed % 2**32, max_iter=problem.max_iter,
    )  # fmt: skip
    with warnings.catch_warnings(), config_context(assume_finite=True, skip_parameter_validation=True):
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(values, labels, rest)
    last = np.broadcast_to(model.intercept_ / (problem.bias or 1), len(problem.classes))
    return Start(np.vstack([model.coef_.T, last]), np.zeros(len(last)), int(model.n_iter_))


def starts_for(X: Home, labels: Labels, problem: SVMProblem) -> Callable[[np.ndarray], Start]:
    """A function that gives the start for a group of the classes."""
    plain, (n, d), is_here = partial(_without_features, X, problem), X.shape, is_in_host_memory(X)
    is_narrow, is_dense_and_tall = d <= _NARROW and n >= _TALL * d, not X.sparse and n >= d
    if is_small_and_narrow(X) or is_narrow or is_dense_and_tall or (is_here and X.matrix.values.size < _FEWEST_ENTRIES):
        return plain
    if not (has_cpu_kernels(X) or (is_here and X.setting.execution.is_small_job)):
        return plain
    rows = X.sibling(X.run(Pass(lambda part: by_rows(part.matrix))), X.setting) if is_here else X
    if has_cpu_kernels(X):
        return partial(_by_dual_descent, X, rows.for_many_passes(single=True), labels, problem)
    if (whole := _by_liblinear(rows.matrix, problem)) is None:
        return plain

    def part_of_whole(classes: np.ndarray) -> Start:
        places = np.searchsorted(problem.classes, classes)
        return Start(whole.coefficients[:, places], whole.lower_bounds[places], whole.epochs)

    return part_of_whole
