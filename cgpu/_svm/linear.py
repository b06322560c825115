"""A one-against-rest linear SVM, by LIBSVM or LIBLINEAR on the host, or by passes over X in its home."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC, LinearSVC

from cgpu._base.arguments import check_choice, check_positive
from cgpu._base.faults import warn
from cgpu._passes import Effort, Home
from cgpu._passes.products import times
from cgpu.linalg._accuracy import norms

from .newton import minimise

SolverName: TypeAlias = Literal["auto", "libsvm", "liblinear"]
SOLVERS = get_args(SolverName)
MOST_NEWTON_STEPS = 200

_MOST_LIBSVM_SAMPLES = 1000  # its time grows with the square of their number, or faster


@dataclass(frozen=True)
class Hyperplanes:
    """One for two classes, and else one for each class."""

    normals: np.ndarray
    intercepts: np.ndarray
    solver: str
    iterations: int = 0

    @property
    def margins(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 / norms(self.normals.T)

    def scores(self, X: Any) -> np.ndarray:
        products = times(X, self.normals.T, "host") if isinstance(X, Home) else X @ self.normals.T
        scores = products + self.intercepts
        return scores[:, 0] if len(self.normals) == 1 else scores


def winners(scores: np.ndarray) -> np.ndarray:
    return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)


def _canonical(X: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sorted, with repeats merged. The solvers stop early, so their result would otherwise depend on the order."""
    order = np.lexsort((X[:, 0], labels))
    X, labels = X[order], labels[order]
    differs = np.abs(np.diff(X, axis=0)).max(axis=1) > 1e-14 * np.abs(X[1:]).max(axis=1)
    firsts = np.flatnonzero(np.append(True, differs | (np.diff(labels) != 0)))
    return X[firsts], labels[firsts], np.add.reduceat(weights[order], firsts)


def train(
    X: Any, labels: np.ndarray, weights: np.ndarray, C: float, solver: str = "auto", tol: float = 1e-3
) -> Hyperplanes:
    """`labels` count from 0, each class occurs, and `weights` are positive."""
    check_choice("solver", solver, SOLVERS)
    centre = np.zeros(X.shape[1])
    if sp.issparse(X):  # both libraries refuse 64-bit indices
        X = sp.csr_matrix(X, dtype=np.float64)
        X = sp.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), shape=X.shape)
    else:  # LIBLINEAR penalises the intercept, which centring makes small; LIBSVM gains precision
        X, labels, weights = _canonical(X.astype(np.float64, copy=False), labels, weights)
        centre = np.average(X, axis=0, weights=weights)
        X -= centre
    if solver == "auto":
        solver = "libsvm" if X.shape[0] <= _MOST_LIBSVM_SAMPLES else "liblinear"
    # LIBSVM holds products of samples in float32, and compares them with a constant.
    unit = float(np.ldexp(1.0, np.frexp(abs(X).max())[1])) if solver == "libsvm" else 1.0
    X, C = X if unit == 1 else X / unit, check_positive("C", C) * unit * unit
    normals, intercepts, iterations = [], [], 1
    for positive in [1] if labels.max() == 1 else range(labels.max() + 1):
        # The cap turns LIBSVM's hours on badly scaled, inseparable data into its warning to scale them.
        model = (
            SVC(kernel="linear", C=C, tol=tol, max_iter=10**7)
            if solver == "libsvm"
            else LinearSVC(C=C, tol=tol / 10, dual="auto", random_state=0)
        )
        normal = model.fit(X, labels == positive, sample_weight=weights).coef_
        normals.append((normal.toarray() if sp.issparse(normal) else normal)[0] / unit)
        intercepts.append(model.intercept_[0] - normals[-1] @ centre)
        iterations = max(iterations, int(np.max(model.n_iter_)))
    return Hyperplanes(np.array(normals), np.array(intercepts), solver, iterations)


def effort_for(classes: int, n: int, d: int) -> Effort:
    return Effort(250 * (1 if classes == 2 else classes))


def train_exactly(
    X: Home,
    labels: np.ndarray,
    own: np.ndarray,
    rest: np.ndarray,
    tol: float,
    max_iter: int,
    rank: int,
    seed: int,
) -> Hyperplanes:
    """A sample costs `own` in its class's problem, and `rest` in the others. With two classes both are its own."""
    last, narrow = int(labels.max()), labels.astype(np.min_scalar_type(-1 - labels.max()))
    is_member = X.collect(narrow)[:, None] == X.collect(np.array([1]) if last == 1 else np.arange(last + 1))
    own, rest = (X.collect(each[:, None] if np.ptp(each) else each[:1, None]) for each in (own, rest))
    costs = np.where(is_member | (last == 1), own, rest)
    optimum = minimise(X, np.where(is_member, 1.0, -1.0), costs, tol / 10, max_iter, rank, seed)
    if not optimum.converged:
        message = "training stalled short of the optimum; scale the features, or lower C"
        if optimum.iterations == max_iter:
            message = f"training stopped at max_iter={max_iter}, short of the optimum; raise it, or scale the features"
        warn(message, ConvergenceWarning)
    planes = optimum.planes.T
    return Hyperplanes(np.ascontiguousarray(planes[:, :-1]), planes[:, -1].copy(), "newton", max(1, optimum.iterations))
