"""A start for a small job from LIBLINEAR, which comes with scikit-learn and needs no compiling."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.faults import check_structure
from cgpu._base.matrix import Matrix, Sparse
from cgpu._passes.dense.blocks import column_dots

from .problem import FirstGuess, SVMProblem

_SAFE_RANGE = 1e-6, 1e9  # of a sample's cost times its squared entries; beyond it, LIBLINEAR may never stop
_DUAL_TOL = 4  # at which its result usually passes our test, in the units of `_dual_tolerance`
_MARKER = 2.0**-40  # of X's largest entry; its square is lost in rounding


def _values(X: Matrix) -> Any:
    if not isinstance(X, Sparse):
        return X.values
    check_structure(X)
    indices = (each.astype(np.int32, copy=False) for each in (X.columns, X.rows))
    return sp.csr_array((X.values.astype(np.float64, copy=False), *indices), X.shape)


def _with_markers(X: Any, marker: float) -> Any:
    """Return X and a tiny feature for each sample.

    Its coefficient reveals that sample's dual variable, which is not kept.
    """
    (n, d), own = X.shape, np.arange(X.shape[0], dtype=np.int32)
    if sp.issparse(X):
        values, columns = np.insert(X.data, X.indptr[1:], marker), np.insert(X.indices, X.indptr[1:], d + own)
        return sp.csr_array((values, columns, X.indptr + np.arange(n + 1, dtype=np.int32)), (n, d + n))
    values, columns = np.full((n, d + 1), marker), np.empty((n, d + 1), np.int32)
    values[:, :d], columns[:, :d], columns[:, d] = X, np.arange(d), d + own
    return sp.csr_array((values.ravel(), columns.ravel(), np.arange(n + 1, dtype=np.int32) * (d + 1)), (n, d + n))


def _dual_tolerance(X: Matrix, problem: SVMProblem) -> float:
    """LIBLINEAR bounds the errors of the margins. The harder the margins, the more an error adds to the objective."""
    hardness = float(problem.rest.mean()) * float(np.linalg.norm(X.values.ravel("K"))) ** 2 / X.shape[0]
    return _DUAL_TOL * math.sqrt(problem.tol / (1 + 2 * hardness))


def _dual_objectives(problem: SVMProblem, coefficients: np.ndarray, duals: np.ndarray) -> np.ndarray:
    costs = np.where(problem.labels[:, None] == problem.classes, problem.own[:, None], problem.rest[:, None])
    softness = column_dots(duals, duals / np.where(costs, costs, np.inf)) / 4
    return np.asarray(duals.sum(axis=0) - softness - column_dots(coefficients, coefficients) / 2)


def by_liblinear(X: Matrix, problem: SVMProblem) -> FirstGuess | None:
    """Train all classes by the solver that scikit-learn would choose, if it can take them. X is dense or a CSR."""
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm._classes import LinearSVC

    (n, d), labels, own, rest = X.shape, problem.labels, problem.own, problem.rest
    count, size = int(labels.max()) + 1, max(float(X.values.max()), -float(X.values.min()))
    if len(problem.classes) != (1 if count == 2 else count):
        return None
    totals, strength = [np.bincount(labels, each, count) for each in (own, rest)], size * size * np.maximum(own, rest)
    if not (all(each.all() for each in totals) and _SAFE_RANGE[0] < strength.max() < _SAFE_RANGE[1]):
        return None
    is_dual, marker = n < d, _MARKER * size
    model = LinearSVC(
        dual=is_dual, tol=max(_dual_tolerance(X, problem) if is_dual else problem.tol, 1e-14),
        fit_intercept=problem.bias > 0, intercept_scaling=problem.bias or 1, max_iter=problem.max_iter,
        class_weight=dict(enumerate(totals[0] / totals[1])), random_state=problem.seed % 2**32,
    )  # fmt: skip
    with warnings.catch_warnings(), config_context(assume_finite=True, skip_parameter_validation=True):
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(_with_markers(_values(X), marker) if is_dual else _values(X), labels, rest)
    last = np.broadcast_to(model.intercept_ / (problem.bias or 1), len(problem.classes))
    coefficients, bounds = np.vstack([model.coef_.T[:d], last]), np.zeros(len(last))
    if is_dual:
        bounds = _dual_objectives(problem, coefficients, np.abs(model.coef_.T[d:]) / marker)
    return FirstGuess(coefficients, bounds, int(model.n_iter_))
