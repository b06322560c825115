"""One extreme column or entry does not spoil the rest, in any algorithm whose answer should not depend on it."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sklearn.preprocessing import StandardScaler

from cgpu.estimators import SketchedPCA, SketchedSVC
from cgpu.linalg import leverage_scores, lstsq, svd
from cgpu.nmf import find_anchors

N, D = 300, 12
WIDEST = {"f4": 100, "f8": 900}
FILL = {"f4": 9.96921e36, "f8": -1.7e308 / N}
FORMS = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
DTYPES = pytest.mark.parametrize("dtype", ["f4", "f8"])


def matrix(dtype):
    rng = np.random.default_rng(0)
    weights = np.c_[np.eye(3), rng.dirichlet(np.ones(3), D - 3).T]
    return (rng.random((N, 3)) ** 3 * [4, 2, 1] @ weights + 0.02 * rng.random((N, D))).astype(dtype)


def scaled_pca(X, units):
    model = SketchedPCA(3, scale=True, tol=1e-7, random_state=0)
    scores = model.fit_transform(X)
    return scores, model.transform(X), model.explained_variance_ratio_, model.scale_ / units, model.mean_ / units


def solved(X, units):
    fit = lstsq(X, np.cos(np.arange(N)), seed=0)
    return fit.x * units, fit.residual_norm


BLIND_TO_COLUMN_UNITS = {
    "scaled pca": scaled_pca,
    "scaled svd": lambda X, units: svd(X, 3, 0, tol=1e-7, scale=True),
    "scaled and centred svd": lambda X, units: svd(X, 3, 0, tol=1e-7, scale=True, center=True),
    "lstsq": solved,
    "leverage": lambda X, units: [leverage_scores(X, seed=0)],
    "anchors": lambda X, units: [np.sort(find_anchors(X, 3, "spa", None, seed=0))],
}


def assert_same(results, expected, dtype):
    for result, before in zip(results, expected, strict=True):
        tolerance = (2e-3 if dtype == "f4" else 1e-6) * np.abs(before).max()
        np.testing.assert_allclose(np.float64(result), before, rtol=0, atol=tolerance)


@FORMS
@DTYPES
@pytest.mark.parametrize("name", BLIND_TO_COLUMN_UNITS)
@settings(max_examples=3)
@given(st.lists(st.floats(-1, 1), min_size=D, max_size=D))
@example([1] + [0] * (D - 1))
@example([0] * (D - 1) + [-1])
@example([-1, 1] * (D // 2))
def test_a_power_of_two_for_each_column_changes_nothing(name, dtype, form, reaches):
    X, units = matrix(dtype), 2.0 ** np.round(WIDEST[dtype] * np.array(reaches))
    algorithm = BLIND_TO_COLUMN_UNITS[name]
    assert_same(algorithm(form(X * units.astype(dtype)), units), algorithm(form(X), 1), dtype)


@FORMS
@DTYPES
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("size", [1e-10, 1])
@pytest.mark.parametrize("place", [0, 5, D])
def test_a_column_of_fill_values_changes_nothing(dtype, form, scale, size, place):
    def results(X):
        model = SketchedPCA(3, scale=scale, whiten=True, tol=1e-7, random_state=0)
        scores = model.fit_transform(form(X))
        values = svd(form(X), 3, 0, tol=1e-7, center=True, scale=scale)[1]
        return scores, model.transform(form(X)), model.explained_variance_ratio_, values

    X = size * matrix(dtype)
    assert_same(results(np.insert(X, place, FILL[dtype], axis=1)), results(X), dtype)


@FORMS
@DTYPES
def test_one_fill_value_leaves_the_other_columns_their_scales(dtype, form):
    X = matrix(dtype) / 100
    X[7, 2] = 1e30  # still within the reach of scikit-learn in float64, and as overwhelming
    scaler = StandardScaler().fit(X.astype(float))
    expected = np.linalg.svdvals(scaler.transform(X.astype(float)))[:3]
    X[7, 2] = abs(FILL[dtype])
    model = SketchedPCA(3, scale=True, random_state=0).fit(form(X))
    assert_same([model.singular_values_, np.delete(model.scale_, 2)], [expected, np.delete(scaler.scale_, 2)], "f4")


def two_classes(n):
    y = np.arange(n) % 2
    X = np.random.default_rng(0).normal(size=(n, 6))
    X[:, 0] += 4 * y - 2
    return X, y


@pytest.mark.parametrize("solver", ["libsvm", "liblinear"])
@pytest.mark.parametrize("outlier", [1e3, 1e6, 1e37, 1e200])
def test_an_outlier_beyond_its_margin_has_no_say_in_the_svm(solver, outlier):
    X, y = two_classes(400)
    expected = SketchedSVC(32, solver=solver, random_state=0).fit(np.delete(X, 5, 0), np.delete(y, 5))
    X[5, 0] = outlier
    model = SketchedSVC(32, solver=solver, random_state=0).fit(X, y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=0.01)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=0.01)


@pytest.mark.parametrize("solver", ["libsvm", "liblinear"])
@pytest.mark.parametrize("outlier", [1e6, -1e6, 1e37, -1e37])
def test_an_outlier_in_a_useless_feature_costs_only_that_feature(solver, outlier):
    X, y = two_classes(400)
    clean = X.copy()
    X[5, 3] = outlier
    assert SketchedSVC(32, solver=solver, random_state=0).fit(X, y).score(clean, y) > 0.95


@pytest.mark.parametrize("outlier", [1e6, 1e12])
def test_an_outlier_beyond_its_margin_has_no_say_in_the_refined_svm(outlier):
    X, y = two_classes(400)
    expected = SketchedSVC(refine=True, tol=1e-6, random_state=0).fit(np.delete(X, 5, 0), np.delete(y, 5))
    X[5, 0] = outlier
    model = SketchedSVC(refine=True, tol=1e-6, random_state=0).fit(X, y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=0.01)


@pytest.mark.parametrize(("size", "C"), [(1e30, 1), (1e100, 1), (1e300, 1), (1, 1e300), (1e-100, 1e200), (1e-8, 1e16)])
def test_liblinear_ends_at_any_size(size, C):
    X, y = two_classes(1500)
    model = SketchedSVC(32, C=C, random_state=0).fit(size * X, y)
    assert model.solver_ == "liblinear" and model.score(size * X, y) > 0.95
