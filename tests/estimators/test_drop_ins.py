"""The drop-in estimators against their peers. `tests/peer` runs the peers' own tests."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import decomposition, svm
from sklearn.calibration import CalibratedClassifierCV
from sklearn.kernel_approximation import RBFSampler
from sklearn.metrics.pairwise import rbf_kernel

from bench.cases import random_text, tf_idf, topical_text
from cgpu import CountGauss, Gaussian
from cgpu.estimators import PCA, FourierFeatures, LinearSVC, TruncatedSVD
from tests.optional import optional

da = optional("dask.array")

TEXT = random_text(300, 700, 30, np.float64)
Y = np.arange(300) % 3


@pytest.mark.parametrize("solver", ["arpack", "full"])
def test_an_exact_solver_gives_components_to_rounding(solver):
    X = random_text(900, 1200, 30, np.float64)
    expected = decomposition.PCA(5, svd_solver="full").fit(X.toarray()).components_
    np.testing.assert_allclose(PCA(5, svd_solver=solver, random_state=0).fit(X).components_, expected, atol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array, lambda X: da.from_array(X, (70, 9))])
def test_clipping_is_that_of_the_scaled_matrix(rng, form):
    X = rng.poisson(0.1, (200, 12)) * rng.lognormal(size=(200, 12))
    X[:, 0], X[:, 1] = 7, (50 + rng.random(200)) * (np.arange(200) > 3)  # the zeros of the second are clipped too

    def scaled(A):
        return np.clip((A - X.mean(axis=0)) / np.where(X.std(axis=0), X.std(axis=0, ddof=1), 1), -3, 3)

    ours, theirs = PCA(4, scale=True, max_value=3), decomposition.PCA(4)
    np.testing.assert_allclose(ours.fit_transform(form(X)), theirs.fit_transform(scaled(X)), atol=1e-8)
    np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_)
    np.testing.assert_allclose(ours.transform(form(5 * X)), theirs.transform(scaled(5 * X)), atol=1e-8)
    with pytest.raises(ValueError, match=r"infinity at row \d+, column 0"):
        ours.transform(form(np.where(X == 7, np.inf, X)))


@pytest.mark.parametrize("X", [TEXT, TEXT.T, TEXT[:, :20].toarray() + 1e5], ids=["wide", "tall", "far from zero"])
def test_truncated_svd(X):
    ours, theirs = (kind(4, algorithm="arpack", random_state=0) for kind in (TruncatedSVD, decomposition.TruncatedSVD))
    np.testing.assert_allclose(ours.fit_transform(X), theirs.fit_transform(X), atol=1e-6)
    np.testing.assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"intercept_scaling": 7}, {"class_weight": {0: 3}}])
@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_linear_svc(options, backend):
    ours = LinearSVC(tol=1e-9, backend=backend, random_state=0, **options).fit(TEXT, Y)
    theirs = svm.LinearSVC(tol=1e-9, dual=False, **options).fit(TEXT, Y)
    np.testing.assert_allclose(ours.decision_function(TEXT), theirs.decision_function(TEXT), atol=1e-3)
    before = ours.predict(TEXT)
    np.testing.assert_array_equal(ours.sparsify().predict(TEXT), before)
    ours.coef_, ours.intercept_ = np.zeros((3, 700)), np.array([0, 0, 1])
    assert set(ours.predict(TEXT)) == {2}


def test_what_liblinear_alone_can_do_goes_to_it(caplog):
    ours, theirs = (kind(penalty="l1", random_state=0).fit(TEXT, Y) for kind in (LinearSVC, svm.LinearSVC))
    np.testing.assert_allclose(ours.coef_, theirs.coef_)
    assert "penalty='l1'" in caplog.text
    with pytest.raises(ValueError, match="X in the host's memory"):
        LinearSVC(penalty="l1").fit(da.ones((300, 4)), Y)


def test_probabilities_by_calibration():
    X, y = tf_idf(topical_text(300, 700, 30)[0]), np.arange(300) % 3
    ours, theirs, other = (
        CalibratedClassifierCV(model, cv=3).fit(X, y).predict_proba(X)
        for model in (LinearSVC(), svm.LinearSVC(tol=1e-10), svm.LinearSVC(C=0.1))
    )
    assert np.abs(ours - theirs).max() < 2e-3 < np.abs(other - theirs).max() / 5


@pytest.mark.parametrize(("form", "dtype"), [(np.asarray, "f4"), (np.asfortranarray, "f8"), (sp.csr_array, "f4")])
def test_fourier_features_are_their_formula(place, rng, form, dtype):
    X = rng.standard_normal((30, 90)).astype(dtype)
    model = FourierFeatures(gamma="scale", n_components=11, random_state=0, backend=place.backend)
    Z = place.get(model.fit_transform(place.put(form(X))))
    assert Z.dtype == dtype and model.gamma_ == pytest.approx(1 / (90 * X.var()))
    expected = np.sqrt(2 / 11) * np.cos(X @ model.random_weights_ + model.random_offset_)
    np.testing.assert_allclose(Z, expected, atol=1e-5 if dtype == "f4" else 1e-12)
    assert type(model.operator_) is CountGauss and len(pickle.dumps(model)) < 2000


def test_fourier_features_give_the_kernel_as_well_as_a_gaussian(rng):
    X = sp.random_array((200, 20_000), density=0.002, rng=rng, format="csr") / 4
    models = FourierFeatures(n_components=1024, random_state=0), RBFSampler(n_components=1024, random_state=0)
    ours, theirs = (np.std((Z := model.fit_transform(X)) @ Z.T - rbf_kernel(X, gamma=1)) for model in models)
    assert type(models[0].operator_) is CountGauss and ours < 1.15 * theirs


def test_one_hot_rows_stay_distinct():
    X = sp.eye_array(1500, 50_000, format="csr")

    def worst(**options):
        Z = (model := FourierFeatures(n_components=1024, random_state=0, **options)).fit_transform(X)
        return type(model.operator_), np.abs(Z @ Z.T - rbf_kernel(X, gamma=1)).max()

    (chosen, error), (obeyed, merged) = worst(), worst(nonzeros=1)
    assert (chosen, obeyed) == (Gaussian, CountGauss) and error < 0.25 < 0.7 < merged


def test_the_phases_are_frozen():
    from cgpu._base.generator import word

    offsets = FourierFeatures(n_components=3, random_state=5).fit([[1.0]]).random_offset_
    assert offsets.tolist() == [(word(word(word(5, 0), 2**63), i) >> 11) * (2 * np.pi / 2**53) for i in range(3)]
