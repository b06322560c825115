"""Dual coordinate descent reaches LinearSVC's optimum on sparse text, or hands over to Newton's method."""

import numpy as np
import pytest
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC

from bench.cases import random_text, svm_objective
from cgpu._svm import dual, newton
from cgpu.estimators import SketchedSVC

X = normalize(random_text(400, 900, 30))


def labels(classes):
    return (X @ np.random.default_rng(0).standard_normal((900, classes))).argmax(axis=1)


def excess(X, y, C=1.0, weights=1.0, **options):
    weights = weights * np.ones(len(y))
    ours = SketchedSVC(C=C, refine=True, backend="numba", random_state=0, **options).fit(X, y, weights)
    best = SketchedSVC(C=C, refine=True, backend="numpy", tol=1e-9).fit(X, y, weights)
    if C == 1 and X.max() <= 1:
        best = LinearSVC(tol=1e-10, max_iter=10**5, dual=False).fit(X, y, weights)
    return svm_objective(ours, X, y, C, weights[:, None]) / svm_objective(best, X, y, C, weights[:, None]) - 1


@pytest.mark.parametrize(("classes", "C"), [(2, 1), (5, 1), (11, 1), (2, 50)])
def test_text_needs_no_newton_step(monkeypatch, classes, C):
    steps, solve = [], newton.conjugate_gradients
    monkeypatch.setattr(
        newton,
        "conjugate_gradients",
        lambda own, *rest: steps.append(own.X.setting.execution.backend) or solve(own, *rest),
    )
    assert -1e-8 < excess(X, labels(classes), C, np.arange(400) % 3 if classes == 2 else 1) < 1e-4
    assert "numba" not in steps


def test_newton_finishes_what_it_cannot():
    assert excess(X, labels(3), tol=1e-9) < 1e-9
    assert excess((X * np.logspace(-1, 2.5, 900)).tocsr()[:, ::9], labels(2)) < 1e-4


def test_its_result_is_verified(monkeypatch):
    epoch = dual.dual_epoch
    monkeypatch.setattr(dual, "dual_epoch", lambda *given: 0 * epoch(*given))  # it claims success after one epoch
    assert excess(X, labels(3)) < 1e-4


def test_a_bad_index_is_named():
    broken = X.copy()
    broken.indices[7] = 900
    with pytest.raises(ValueError, match="column index 900"):
        SketchedSVC(refine=True, backend="numba").fit(broken, labels(2))
