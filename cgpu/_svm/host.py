"""Trains on a small matrix on the host, by LIBSVM or LIBLINEAR, which need their input in a moderate range."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from sklearn.svm import SVC, LinearSVC

from cgpu._base.arguments import check_choice, check_positive
from cgpu._base.notes import note
from cgpu._base.progress import Progress

from .hyperplanes import Hyperplanes

SolverName: TypeAlias = Literal["auto", "libsvm", "liblinear"]

_MOST_LIBSVM_SAMPLES = 1000  # its time grows with the square of their number, or faster
_MOST_LIBSVM_STEPS = 10**7  # this turns hours on badly scaled, inseparable data into its warning to scale them
_HARDEST = 2.0**64  # C times the squares of X; beyond it the penalty on the normal is lost in rounding
_FAINTEST = 2.0**-16
# A sample's distance from the median, over the distance within which 95% lie.
_FAR, _FARTHEST = 30, 1000


class _Plane(NamedTuple):
    normal: np.ndarray
    intercept: float
    iterations: int


def _canonical(X: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sorted, with repeats merged. The solvers stop early, so their result would otherwise depend on the order."""
    order = np.lexsort((X[:, 0], labels))
    X, labels = X[order], labels[order]
    differs = np.abs(np.diff(X, axis=0)).max(axis=1) > 1e-14 * np.abs(X[1:]).max(axis=1)
    firsts = np.flatnonzero(np.append(True, differs | (np.diff(labels) != 0)))
    return X[firsts], labels[firsts], np.add.reduceat(weights[order], firsts)


def _remoteness(X: np.ndarray) -> np.ndarray:
    """Each sample's distance from the median, over the distance within which 95% lie."""
    distances = np.abs(X - np.median(X[:: 1 + len(X) // 200], axis=0)).max(axis=1)
    usual = np.quantile(distances, 0.95, method="lower")
    with np.errstate(over="ignore"):
        return distances / usual if usual else np.zeros(len(X))


def _fit(X: Any, is_positive: np.ndarray, weights: np.ndarray, C: float, solver: str, tol: float) -> _Plane:
    size = math.ldexp(0.5, math.frexp(max(X.max(), -X.min()))[1])
    hardest, strength = _HARDEST / float(weights.max()), C * size * size
    # LIBSVM holds products of samples in float32. LIBLINEAR never stops once its own overflow, and takes its
    # intercept for a feature of size 1, beside which a faint X goes unseen.
    is_out_of_range = strength > hardest or (size < _FAINTEST <= strength)
    unit, C = (2 * size, 4 * strength) if solver == "libsvm" or is_out_of_range else (1.0, C)
    C = min(max(C, np.finfo(float).tiny), hardest)
    model = (
        SVC(kernel="linear", C=C, tol=tol, max_iter=_MOST_LIBSVM_STEPS)
        if solver == "libsvm"
        else LinearSVC(C=C, tol=tol / 10, dual="auto", random_state=0)
    )
    normal = model.fit(X if unit == 1 else X / unit, is_positive, sample_weight=weights).coef_
    normal = (normal.toarray() if sp.issparse(normal) else normal)[0]
    return _Plane(normal / unit, float(model.intercept_[0]), int(np.max(model.n_iter_)))


def _fit_with_outliers(
    X: np.ndarray, is_positive: np.ndarray, weights: np.ndarray, remoteness: np.ndarray,
    C: float, solver: str, tol: float,
) -> _Plane:  # fmt: skip
    """Far samples would set the solvers' units and their tests for stopping, so only those that matter take part.

    One that lies beyond its margin has no say in the optimum.
    """
    is_used = remoteness <= _FAR
    if len(np.unique(is_positive[is_used])) < 2:
        is_used = np.ones(len(X), bool)
    while True:
        samples = X[is_used] * np.minimum(1, _FARTHEST / np.maximum(remoteness[is_used, None], 1))
        closeness = min(1, _FAR / min(max(remoteness[is_used].max(), 1), _FARTHEST))
        plane = _fit(samples, is_positive[is_used], weights[is_used], C, solver, tol * closeness**2)
        with np.errstate(over="ignore", invalid="ignore"):
            is_beyond = np.where(is_positive, 1, -1) * (X @ plane.normal + plane.intercept) >= 1
        if (is_used | is_beyond).all():
            break
        is_used |= ~is_beyond
    if count := np.count_nonzero(is_used & (remoteness > _FARTHEST)):
        note(
            f"{count} of the samples lie over {_FARTHEST} times as far out as the rest, and were drawn in to that "
            "distance for training; if they hold fill values, remove or impute those"
        )
    return plane


def train(
    X: Any, labels: np.ndarray, weights: np.ndarray, C: float, solver: str = "auto", tol: float = 1e-3,
    progress: Progress | None = None,
) -> Hyperplanes:  # fmt: skip
    """`labels` count from 0, each class occurs, and `weights` are positive."""
    check_choice("solver", solver, get_args(SolverName))
    C, centre, remoteness = check_positive("C", C), np.zeros(X.shape[1]), np.zeros(X.shape[0])
    if sp.issparse(X):  # both libraries refuse 64-bit indices
        X = sp.csr_matrix(X, dtype=np.float64)
        X = sp.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), shape=X.shape)
    else:  # LIBLINEAR penalises the intercept, which centring makes small; LIBSVM gains precision
        X, labels, weights = _canonical(X.astype(np.float64, copy=False), labels, weights)
        remoteness = _remoteness(X)
        centre = np.average(X, axis=0, weights=weights * (remoteness <= _FAR))
        X -= centre
    if solver == "auto":
        solver = "libsvm" if X.shape[0] <= _MOST_LIBSVM_SAMPLES else "liblinear"
    planes, positives = [], [1] if labels.max() == 1 else range(labels.max() + 1)
    for number, positive in enumerate(positives, 1):
        if remoteness.max() > _FAR:
            planes.append(_fit_with_outliers(X, labels == positive, weights, remoteness, C, solver, tol))
        else:
            planes.append(_fit(X, labels == positive, weights, C, solver, tol))
        if progress:
            margin = 1 / (float(scipy.linalg.norm(planes[-1].normal)) or math.nan)
            progress.step(number, "margin", margin, number / len(positives))
    normals, intercepts, iterations = map(np.array, zip(*planes, strict=True))
    return Hyperplanes(normals, intercepts - normals @ centre, solver, max(1, int(iterations.max())))
