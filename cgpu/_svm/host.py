"""Trains on a small matrix on the host, by LIBSVM or LIBLINEAR, which need their input in a moderate range."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from sklearn.svm._classes import SVC, LinearSVC  # patch_sklearn replaces the public name

from cgpu._base.arguments import check_choice, check_positive
from cgpu._base.configuration import CONFIGURED
from cgpu._base.notes import note
from cgpu._base.progress import Progress
from cgpu._operators import Sketch

from .hyperplanes import Hyperplanes

SolverName: TypeAlias = Literal["auto", "libsvm", "liblinear"]

_MOST_LIBSVM_SAMPLES = 1000  # its time grows with the square of their number, or faster
_MOST_LIBSVM_STEPS = 10**7  # this turns hours on badly scaled, inseparable data into its warning to scale them
_HARDEST = 2.0**64  # C times the squares of X; beyond it the penalty on the normal is lost in rounding
_SOFTEST = 2.0**-16  # C times the sum of the weights and the squares of X
_SMALLEST, _TINY = 2.0**-16, float(np.finfo(float).tiny)
# A sample's distance from the median, over the distance within which 95% lie.
_FAR, _FARTHEST = 30, 1000


class _Hyperplane(NamedTuple):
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
    """Return each sample's distance from the median, over the distance within which 95% lie."""
    distances = np.abs(X - np.median(X[:: 1 + len(X) // 200], axis=0)).max(axis=1)
    usual = np.quantile(distances, 0.95, method="lower")
    with np.errstate(over="ignore"):
        return distances / usual if usual else np.zeros(len(X))


def _fit(X: Any, is_positive: np.ndarray, weights: np.ndarray, C: float, solver: str, tol: float) -> _Hyperplane:
    heaviest = float(weights.max())
    weights, C = weights / heaviest, C * heaviest  # only their product matters
    size = math.ldexp(0.5, math.frexp(max(X.max(), -X.min()))[1])
    hardest, strength = _HARDEST, C * size * size
    # LIBSVM holds products of samples in float32. LIBLINEAR never stops once its own overflow, and takes its
    # intercept for a feature of size 1, beside which a tiny X goes unseen.
    is_out_of_range = strength > hardest or (size < _SMALLEST <= strength)
    unit, C = (2 * size, 4 * strength) if solver == "libsvm" or is_out_of_range else (1.0, C)
    # With a very small C the solution is proportional to C, and LIBLINEAR's steps are lost in its rounding.
    softest = _SOFTEST / (float(weights.sum()) * max(size / unit, 1) ** 2) if solver == "liblinear" else _TINY
    shrinkage, C = min(C, softest) / softest if solver == "liblinear" else 1, min(max(C, softest), hardest)
    model = (
        SVC(kernel="linear", C=C, tol=tol, max_iter=_MOST_LIBSVM_STEPS)
        if solver == "libsvm"
        else LinearSVC(C=C, tol=tol / 10, dual="auto", random_state=0)
    )
    normal = model.fit(X if unit == 1 else X / unit, is_positive, sample_weight=weights).coef_
    normal = (normal.toarray() if sp.issparse(normal) else normal)[0]
    return _Hyperplane(shrinkage * normal / unit, shrinkage * float(model.intercept_[0]), int(np.max(model.n_iter_)))


def _fit_with_outliers(
    X: np.ndarray, is_positive: np.ndarray, weights: np.ndarray, remoteness: np.ndarray,
    C: float, solver: str, tol: float,
) -> _Hyperplane:  # fmt: skip
    """Far samples would set the solvers' units and their tests for stopping, so only those that matter take part.

    One that lies beyond its margin has no say in the optimum.
    """
    is_used = remoteness <= _FAR
    if len(np.unique(is_positive[is_used])) < 2:
        is_used = np.ones(len(X), bool)
    while True:
        samples = X[is_used] * np.minimum(1, _FARTHEST / np.maximum(remoteness[is_used, None], 1))
        closeness = min(1, _FAR / min(max(remoteness[is_used].max(), 1), _FARTHEST))
        hyperplane = _fit(samples, is_positive[is_used], weights[is_used], C, solver, tol * closeness**2)
        with np.errstate(over="ignore", invalid="ignore"):
            is_beyond = np.where(is_positive, 1, -1) * (X @ hyperplane.normal + hyperplane.intercept) >= 1
        if (is_used | is_beyond).all():
            break
        is_used |= ~is_beyond
    if count := np.count_nonzero(is_used & (remoteness > _FARTHEST)):
        note(
            f"{count} of the samples lie over {_FARTHEST} times as far out as the rest, and were drawn in to that "
            "distance for training; if they hold fill values, remove or impute those"
        )
    return hyperplane


def train(
    X: Any, labels: np.ndarray, weights: np.ndarray, C: float, solver: str = "auto", tol: float = 1e-3,
    progress: Progress | None = None,
) -> Hyperplanes:  # fmt: skip
    """Train one class against the rest. `labels` count from 0, each class occurs, and `weights` are positive."""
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
    trained, positives = [], [1] if labels.max() == 1 else range(labels.max() + 1)
    for number, positive in enumerate(positives, 1):
        if remoteness.max() > _FAR:
            trained.append(_fit_with_outliers(X, labels == positive, weights, remoteness, C, solver, tol))
        else:
            trained.append(_fit(X, labels == positive, weights, C, solver, tol))
        if progress:
            margin = 1 / (float(scipy.linalg.norm(trained[-1].normal)) or math.nan)
            progress.step(number, "margin", margin, number / len(positives))
    normals, intercepts, iterations = map(np.array, zip(*trained, strict=True))
    return Hyperplanes(normals, intercepts - normals @ centre, solver, max(1, int(iterations.max())))


def _with_absent_classes(trained: Hyperplanes, present: np.ndarray, count: int) -> Hyperplanes:
    """Return one hyperplane for each of so many classes, of which only some were trained. The others never win."""
    signs = np.array([-1, 1]) if len(present) == 2 else np.ones(len(present))
    normals, intercepts = np.zeros((count, trained.normals.shape[1])), np.full(count, -np.inf)
    normals[present], intercepts[present] = signs[:, None] * trained.normals, signs * trained.intercepts
    return replace(trained, normals=normals, intercepts=intercepts)


def train_projected(
    Z: np.ndarray, T: Sketch, labels: np.ndarray, count: int, weights: np.ndarray, C: float, solver: str, tol: float
) -> Hyperplanes:
    """Train so many classes on samples that T has projected. Some weights may be zero."""
    used = weights > 0
    present, labels = np.unique(labels[used], return_inverse=True)
    if len(present) < 2:
        raise ValueError("y has 1 class with a positive weight; an SVM needs two or more classes")
    # An operator that enlarges X maps it into a subspace, in which the same problem is solved sooner.
    basis = np.linalg.qr(T.toarray())[0] if 2 * T.shape[1] <= T.shape[0] < len(Z) // 4 else None
    with Progress("SVM", CONFIGURED["progress"]) as progress:
        trained = train(Z[used] if basis is None else Z[used] @ basis, labels, weights[used], C, solver, tol, progress)
    trained = trained if basis is None else replace(trained, normals=trained.normals @ basis.T)
    return trained if len(present) == count else _with_absent_classes(trained, present, count)
