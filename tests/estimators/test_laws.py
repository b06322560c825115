"""Laws that hold for every estimator, on seeded data of any scale, dtype and layout, with and without an outlier."""

import copy
import functools
from typing import NamedTuple

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import kl_div
from sklearn.base import clone, is_classifier

from cgpu import estimators

KL, N, D, K = "kullback-leibler", 90, 14, 3
STRICT = {"tol": 1e-6, "max_iter": 5000}  # beside an outlier, the default tol can leave 1% of the loss
MODELS = {
    "projection": estimators.CountGaussProjection(5),
    "Fourier": estimators.FourierFeatures(gamma="scale", n_components=9),
    "PCA": estimators.PCA(K),
    "PCA, whitened": estimators.PCA(K, whiten=True),
    "PCA, clipped": estimators.PCA(K, scale=True, max_value=2),
    "SketchedPCA": estimators.SketchedPCA(K, tol=0),
    "TruncatedSVD": estimators.TruncatedSVD(K, algorithm="arpack"),
    "NMF": estimators.NMF(K, **STRICT),
    "NMF of counts": estimators.NMF(K, beta_loss=KL, **STRICT),
    "consensus": estimators.ConsensusNMF(K, n_init=3, max_iter=2000),
    "consensus of counts": estimators.ConsensusNMF(K, n_init=3, beta_loss=KL, max_iter=2000),
    "SeparableNMF": estimators.SeparableNMF(K),
    "SeparableNMF, refined": estimators.SeparableNMF(K, refine=True, **STRICT),
    "LinearSVC": estimators.LinearSVC(),
    "SketchedSVC": estimators.SketchedSVC(6, solver="liblinear"),
    "SketchedSVC, refined": estimators.SketchedSVC(refine=True),
}
FACTORISATIONS = [name for name in MODELS if "NMF" in name or "consensus" in name]


class Case(NamedTuple):
    seed: int
    scale: float
    dtype: str
    outlier: str | None
    is_sparse: bool

    @property
    def data(self):
        """X in float64 with the values that the estimator sees, and labels that no hyperplane separates."""
        rng = np.random.default_rng(self.seed)
        weights = rng.dirichlet(np.full(K, 0.4), N)
        X = rng.poisson(weights @ rng.gamma(0.7, 12, (K, D))) + np.eye(N, D)
        labels = np.where(rng.random(N) < 0.6, weights.argmax(axis=1), np.arange(N) % K)
        X[{"row": np.s_[7], "column": np.s_[:, 2], None: np.s_[:0]}[self.outlier]] *= 1e3
        return (X * self.scale).astype(self.dtype).astype(float), labels

    def given(self, X):
        return (sp.csr_array if self.is_sparse else np.asarray)(X.astype(self.dtype))

    @property
    def rounding(self):
        return 2e-3 if self.dtype == "f4" else 1e-6


CASES = st.builds(
    Case,
    st.integers(0, 3),
    st.sampled_from([1, 1e-6, 1e-3, 1e4, 1e9]),
    st.sampled_from(["f8", "f4"]),
    st.sampled_from([None, "row", "column"]),
    st.booleans(),
)


def law(*names):
    """Runs a test for those models, each on its own seeded draw of cases."""
    return lambda test: pytest.mark.parametrize("name", names)(settings(max_examples=12)(given(case=CASES)(test)))


@functools.cache
def fitted(name, case):
    X, y = case.data
    return clone(MODELS[name]).set_params(random_state=case.seed).fit(case.given(X), y)


def answer(model, X):
    return (model.decision_function if is_classifier(model) else model.transform)(X).astype(float)


def assert_rows_close(found, expected, tolerance):
    """Each row is judged by its own size or the usual one, so an outlier cannot hide the errors of the others."""
    sizes = np.linalg.norm(expected, axis=1)
    assert (np.linalg.norm(found - expected, axis=1) <= tolerance * np.maximum(sizes, np.median(sizes))).all()


@law(*MODELS)
def test_a_sample_gets_the_same_result_in_any_batch(name, case):
    model, (X, _) = fitted(name, case), case.data
    whole = answer(model, case.given(X))
    for rows in ([3], [7], [5] * 4, [7, 1], np.random.default_rng(case.seed).permutation(N)[:40]):
        found, expected = answer(model, case.given(X[rows])), whole[rows]
        if name in FACTORISATIONS:  # a component's scale is arbitrary
            found, expected = (each * np.linalg.norm(model.components_, axis=1) for each in (found, expected))
        assert_rows_close(found, expected, max(case.rounding, 1e-4))


@law("PCA", "SketchedPCA", "TruncatedSVD")
def test_projections_are_those_of_the_exact_svd(name, case):
    model, (X, _) = fitted(name, case), case.data
    mean = X.mean(axis=0) * (name != "TruncatedSVD")
    U, values, Vt = np.linalg.svd(X - mean, full_matrices=False)
    np.testing.assert_allclose(model.singular_values_, values[:K], case.rounding)
    scores = answer(model, case.given(X)) * np.sign((model.components_ * Vt[:K]).sum(axis=1))
    assert (np.linalg.norm(scores / values[:K] - U[:, :K], axis=0) < 10 * case.rounding).all()


def best_weights(x, H, loss):
    """SciPy's solution for one sample, in units in which x and each component sum to 1."""
    shares, sizes = H / H.sum(axis=1, keepdims=True), x.sum() / H.sum(axis=1)
    x = x / x.sum()
    if loss != KL:
        return scipy.optimize.nnls(shares.T, x)[0] * sizes

    def value_and_gradient(w):
        rates = w @ shares + 1e-300
        return kl_div(x, rates).sum(), shares @ (1 - x / rates)

    start = np.full(len(H), 1 / len(H))
    for _ in range(300):  # the EM algorithm keeps SciPy away from the poles
        start *= shares @ (x / (start @ shares + 1e-300))
    options = {"jac": True, "bounds": [(1e-12, None)] * len(H), "options": {"ftol": 1e-15, "gtol": 1e-10}}
    return scipy.optimize.minimize(value_and_gradient, start, **options).x * sizes


def loss_of(model, X, fit):
    is_kl = getattr(model, "beta_loss", None) == KL
    return kl_div(X, fit).sum() if is_kl else np.square(X - fit).sum() / 2


@law(*FACTORISATIONS)
def test_each_samples_weights_are_optimal(name, case):
    model, X = fitted(name, case), case.data[0][:12]
    H, loss = model.components_.astype(float), getattr(model, "beta_loss", None)
    expected = np.array([best_weights(x, H, loss) for x in X])
    assert_rows_close(answer(model, case.given(X)) @ H, expected @ H, 5e-3)


@law("NMF", "NMF of counts", "SeparableNMF, refined")
def test_the_components_are_optimal_for_their_weights(name, case):
    model, (X, _) = fitted(name, case), case.data
    W, H = answer(model, case.given(X)), model.components_.astype(float)
    best = np.array([best_weights(x, W.T, getattr(model, "beta_loss", None)) for x in X.T]).T
    assert_rows_close(W @ H, W @ best, 0.03)
    assert_rows_close((W @ H).T, (W @ best).T, 0.03)


def exact_scores(X, signs):
    """The squared hinge loss is nonnegative least squares in w and in how far each margin exceeds 1."""
    Y = np.column_stack([X, np.ones(len(X))])
    system = np.vstack([np.sqrt(2) * signs[:, None] * Y, np.eye(Y.shape[1])])
    Q = np.linalg.qr(system / np.linalg.norm(system, axis=0))[0]
    across = np.sqrt(2) * (np.eye(len(Q)) - Q @ Q.T)[:, : len(X)]
    excess = scipy.optimize.nnls(across, -across.sum(axis=1), maxiter=100 * len(X))[0]
    return signs * (Q[: len(X)] @ (Q[: len(X)].T @ (1 + excess)))


@law("LinearSVC", "SketchedSVC, refined")
def test_an_svm_has_the_scores_of_the_optimum(name, case):
    X, y = case.data
    expected = np.column_stack([exact_scores(X, np.where(y == label, 1.0, -1.0)) for label in range(K)])
    found = answer(fitted(name, case), case.given(X))
    # With tiny features, all that tells the samples apart is far smaller than the intercept.
    found, expected = (each - each[0] for each in (found, expected))
    assert_rows_close(found[1:], expected[1:], 0.03)


@law("NMF", "NMF of counts", "consensus", "consensus of counts")
def test_the_reported_error_is_that_of_the_factors(name, case):
    model, (X, _) = fitted(name, case), case.data
    afresh = np.sqrt(2 * loss_of(model, X, answer(model, case.given(X)) @ model.components_.astype(float)))
    assert model.reconstruction_err_ == pytest.approx(afresh, rel=case.rounding + 1e-4)


@law("SeparableNMF", "SeparableNMF, refined")
def test_the_reported_relative_error_is_that_of_the_factors(name, case):
    model, (X, _) = fitted(name, case), case.data
    residual = X - answer(model, case.given(X)) @ model.components_.astype(float)
    assert model.relative_error_ == pytest.approx(
        np.linalg.norm(residual) / np.linalg.norm(X), rel=case.rounding + 1e-4
    )


@law("PCA", "SketchedPCA")
def test_the_reported_variances_and_likelihoods_are_those_of_the_components(name, case):
    model, (X, _) = fitted(name, case), case.data
    V, centred = model.components_.astype(float), X - X.mean(axis=0)
    np.testing.assert_allclose(model.explained_variance_, (centred @ V.T).var(axis=0, ddof=1), case.rounding)
    rest = np.square(np.linalg.svd(centred, compute_uv=False)[K:]).mean() / (N - 1)
    assert model.noise_variance_ == pytest.approx(rest, rel=10 * case.rounding)
    if case.dtype == "f8":
        covariance = V.T * (model.explained_variance_ - rest) @ V + rest * np.eye(D)
        expected = scipy.stats.multivariate_normal(model.mean_, covariance).logpdf(X)
        np.testing.assert_allclose(model.score_samples(X), expected, atol=1e-3)


@law(*MODELS)
def test_a_model_is_its_public_attributes(name, case):
    model, X = fitted(name, case), case.given(case.data[0])
    rebuilt = clone(model)
    vars(rebuilt).update({key: copy.deepcopy(value) for key, value in vars(model).items() if key[0] != "_"})
    assert_rows_close(answer(rebuilt, X), answer(model, X), case.rounding)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_failed_fit_changes_nothing(name, fault):
    case = Case(0, 1, "f8", None, is_sparse=False)
    model, (X, y) = copy.deepcopy(fitted(name, case)), case.data
    before, spoilt = dict(vars(model)), np.where(np.eye(N, D - 2), fault, X[:, 2:])
    with pytest.raises(ValueError, match=r"NaN|inf"):
        (model.fit if is_classifier(model) else model.fit_transform)(spoilt, y)
    assert vars(model).keys() == before.keys() and all(vars(model)[key] is value for key, value in before.items())
