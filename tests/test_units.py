"""Scaling X by a power of two scales every result, and changes nothing else. Rounding never becomes a result."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer, load_wine

import cgpu
from cgpu.estimators import CountGaussProjection, SeparableNMF, SketchedPCA, SketchedSVC
from cgpu.linalg import interpolative, leverage_scores, lstsq, svd
from cgpu.nmf import factorize

N, D, RANK = 300, 40, 4
WIDEST = {"f4": 110, "f8": 990}  # the exponents at which X and its norm still fit


def matrix(dtype, is_deficient, offset=0):
    rng = np.random.default_rng(0)
    weights = np.c_[np.eye(RANK), rng.dirichlet(np.ones(RANK), D - RANK).T]
    X = rng.random((N, RANK)) ** 3 * np.geomspace(1, 4, RANK) @ weights
    return (offset + X + (0 if is_deficient else 0.02 * rng.random((N, D)))).astype(dtype)


def decomposed(X, unit, **options):
    U, s, Vt = svd(X, RANK - 1, seed=0, **options)
    return U, s / unit, Vt


def solved(X, unit, ridge=0, **options):
    b = np.cos(np.arange(X.shape[0]))
    fit = lstsq(X, b, seed=0, ridge=ridge * unit * unit, **options)
    return fit.x * unit, fit.residual_norm, fit.converged


def factorized(X, unit, k=RANK, **options):
    fit = factorize(X, k, seed=0, **options)
    return fit.anchors, fit.W / unit, fit.H, fit.relative_error, fit.converged


def principal(X, unit, k, whiten):
    model = SketchedPCA(k, whiten=whiten, random_state=0)
    scores, again = model.fit_transform(X), model.transform(X)
    back, size = model.inverse_transform(scores) / unit, 1 if whiten else unit
    leading = scores[:, :RANK] if is_noisy(X) else scores  # the noise's own directions are nearly ties
    shares = model.explained_variance_ratio_
    return leading / size, again[:, : leading.shape[1]] / size, back, shares, model.mean_ / unit


def is_noisy(X):
    X = X.toarray() if sp.issparse(X) else X
    return np.linalg.matrix_rank(X / X.max()) > RANK


def unmixed(X, unit, **options):
    model = SeparableNMF(RANK, random_state=0, **options).fit(X.T)
    return model.components_ / unit, model.transform(X.T), model.reconstruction_err_ / unit / N


def classified(X, unit):
    y = np.arange(N) % 3 == 0
    model = SketchedSVC(8, C=1 / unit / unit, solver="libsvm", random_state=0).fit(X, y)
    return model.decision_function(X), model.margin_ / unit


def kronecker(X, unit):
    fit = factorize(cgpu.Kronecker(X[:, :RANK], X[:30, :2]), seed=0)
    return fit.anchors, fit.H


def with_options(function, **options):
    return lambda X, unit: function(X, unit, **options)


ALGORITHMS = {
    "sketch": lambda X, unit: [cgpu.sketch(X, 5, axis, seed=0) / unit for axis in (0, 1)],
    "projection": lambda X, unit: [CountGaussProjection(5, random_state=0).fit_transform(X) / unit],
    "certify": lambda X, unit: vars(cgpu.certify(cgpu.CountGauss(60, N, seed=0), X)).values(),
    "svd": decomposed,
    "svd, centred": with_options(decomposed, center=True),
    "svd, tight": with_options(decomposed, tol=1e-9),
    "svd, wide": lambda X, unit: decomposed(X.T, unit, center=True),
    "svd, few passes": with_options(decomposed, iterations=3),
    "lstsq": solved,
    "lstsq, wide": lambda X, unit: solved(X.T, unit),
    "lstsq, approximate": with_options(solved, approximate=True),
    "leverage": lambda X, unit: [leverage_scores(X, seed=0), leverage_scores(X.T, seed=0)],
    "interpolative": lambda X, unit: interpolative(X, RANK, seed=0),
    **{
        f"nmf, {selection}, {compression}": with_options(factorized, selection=selection, compression=compression)
        for selection, compression in [
            ("auto", "countgauss"), ("votes", "gaussian"), ("spa", None), ("xray", "qr"), ("smooth", "power")
        ]
    },
    "nmf, k unknown": with_options(factorized, k=None, selection="spa"),
    "nmf, refined": with_options(factorized, k=2, refine=True),
    "nmf, sum to one": with_options(factorized, k=2, refine=True, sum_to_one=True),
    "nmf, Kronecker": kronecker,
    "separable": unmixed,
    **{
        f"pca, {k}, {whiten=}": with_options(principal, k=k, whiten=whiten)
        for k, whiten in [(None, True), (RANK - 1, False), (0.9, True)]
    },
    # These have an argument in the unit of X², which must fit too.
    "lstsq, ridge": with_options(solved, ridge=0.5),
    "svc": classified,
}  # fmt: skip


@pytest.mark.parametrize("name", ALGORITHMS)
@settings(max_examples=4)
@given(st.sampled_from(["f4", "f8"]), st.booleans(), st.booleans(), st.floats(-1, 1))
@example("f4", True, False, -1)
@example("f4", False, True, 1)
@example("f4", True, False, -0.3)
@example("f8", False, False, -1)
@example("f8", True, True, 1)
def test_a_power_of_two_scales_the_result(name, dtype, is_deficient, is_sparse, reach):
    widest = min(WIDEST[dtype], 500 if name in ("lstsq, ridge", "svc") else 990)
    X, unit = matrix(dtype, is_deficient), 2.0 ** round(reach * widest)
    form = sp.csr_array if is_sparse else np.asarray
    outcomes = []
    for each in (1.0, unit):
        with warnings.catch_warnings(record=True, action="always") as caught:
            outcomes.append((list(ALGORITHMS[name](form(X * each), each)), [str(w.message) for w in caught]))
    (expected, warned_before), (results, warned) = outcomes
    assert warned == warned_before
    for result, before in zip(results, expected, strict=True):
        tolerance = (1e-3 if dtype == "f4" else 1e-7) * max(np.abs(np.float64(before)).max(), 1e-2)
        np.testing.assert_allclose(np.float64(result), np.float64(before), rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("unit", [2.0**-40, 1, 2.0**40])
def test_whitening_gives_unit_variance_and_leaves_rounding_out(dtype, offset, unit):
    X = matrix(dtype, is_deficient=True, offset=offset) * unit
    model = SketchedPCA(RANK + 6, whiten=True, random_state=0)
    for scores in (model.fit_transform(X), model.transform(X)):
        np.testing.assert_allclose(scores[:, :RANK].std(axis=0, ddof=1), 1, atol=1e-3)
        assert not scores[:, RANK:].any()
    np.testing.assert_allclose(model.inverse_transform(scores), X, atol=1e-5 * X.max())


def test_a_constant_matrix_explains_nothing():
    model = SketchedPCA(2, whiten=True).fit(X := np.full((70, 5), 0.1))
    assert not model.explained_variance_ratio_.any() and not model.transform(X).any()


@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
@pytest.mark.parametrize(("k", "sum_to_one"), [(3, False), (8, False), (8, True)])
def test_refinement_in_float32_reaches_what_float64_reaches(load, k, sum_to_one):
    X = load().data.T.astype(np.float32)
    single, double = (factorize(X.astype(t), k, seed=0, refine=True, sum_to_one=sum_to_one) for t in "fd")
    errors = [np.linalg.norm(X - fit.W.astype(float) @ fit.H) for fit in (single, double)]
    # Rounding can part the two paths, which then settle on neighbouring optima.
    assert errors[0] <= 1.1 * errors[1] and single.W.dtype == np.float32


@pytest.mark.parametrize("selection", ["spa", "xray"])
def test_a_faint_anchor_is_found_in_float32(selection):
    rng = np.random.default_rng(0)
    W = rng.random((200, 3))
    W[:, 2] = W[:, :2].mean(axis=1) + 3e-4 * rng.standard_normal(200)
    X = W @ np.c_[rng.dirichlet(np.ones(3), 300).T, np.eye(3)]
    anchors = cgpu.nmf.find_anchors(X.astype("f4"), 3, selection, None, seed=0)
    assert sorted(anchors) == [300, 301, 302]


@pytest.mark.parametrize(("C", "size"), [(1, 1), (100, 30)])
def test_the_svm_in_float32_reaches_what_float64_reaches(C, size):
    X, y = load_breast_cancer(return_X_y=True)
    X = (size * X).astype(np.float32)

    def objective(dtype):
        model = SketchedSVC(8, C=C, refine=True, random_state=0).fit(X.astype(dtype), y)
        slack = np.maximum(1 - (2 * y - 1) * (X @ model.coef_[0] + model.intercept_), 0)
        return (np.square(model.coef_).sum() + model.intercept_[0] ** 2) / 2 + C * slack @ slack

    assert objective("f4") == pytest.approx(objective("f8"), rel=1e-3)
