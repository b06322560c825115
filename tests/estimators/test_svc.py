import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file, make_blobs
from sklearn.svm import SVC

import cgpu
from cgpu._svm.comparison import cross_validate
from cgpu.estimators import SketchedSVC
from tests.optional import optional

svm_table = optional("bench.paper.svm_table")


def test_it_is_libsvm_on_the_projection(place, rng):
    X, y = make_blobs(80, 100, centers=2, cluster_std=25, random_state=0)
    weights = rng.uniform(0.1, 3, 80)
    model = SketchedSVC(10, C=0.001, tol=1e-7, backend=place.backend, random_state=1).fit(place.put(X), y, weights)
    Z = X @ cgpu.CountGauss(10, 100, seed=1).toarray().T
    peer = SVC(kernel="linear", C=0.001, tol=1e-7).fit(Z, y, weights)
    np.testing.assert_allclose(model.decision_function(place.put(X)), peer.decision_function(Z), atol=1e-3)
    assert model.margin_ == pytest.approx(1 / np.linalg.norm(peer.coef_), rel=1e-3)


@pytest.mark.parametrize(("samples", "solver"), [(90, "libsvm"), (2100, "liblinear")])
def test_multiclass_with_coefficients_in_the_original_features(samples, solver):
    X, y = make_blobs(samples, 50, centers=4, random_state=0)
    names = np.array(["007", "a", "b", "c"])[y]
    model = SketchedSVC(20, random_state=0).fit(sp.csr_array(X), names)
    assert model.solver_ == solver and model.margin_.shape == (4,) and (model.predict(X) == names).all()
    np.testing.assert_allclose(X @ model.coef_.T + model.intercept_, model.decision_function(X), atol=1e-10)


def test_the_margin_bound_holds_whenever_epsilon_is_at_most_a_half(rng):
    latent = rng.standard_normal((60, 4))
    y = latent[:, 0] > 0
    latent[:, 0] += np.where(y, 0.5, -0.5)
    X = latent @ rng.standard_normal((4, 2000)) / 45
    margin = 1 / np.linalg.norm(SVC(kernel="linear", C=1e6, tol=1e-6).fit(X, y).coef_)
    checked = 0
    for seed in range(40):
        model = SketchedSVC(50 + 10 * seed, C=1e6, tol=1e-6, random_state=seed).fit(X, y)
        if (epsilon := cgpu.certify(model.operator_, X.T).embedding_distortion) <= 0.5:
            low, high = cgpu.margin_bounds(margin, epsilon)
            assert low <= model.margin_ <= high
            checked += 1
    assert checked > 30


def test_error_is_level_with_a_true_gaussian(data):
    tasks = svm_table.class_pairs(data / "k1b.svm")[::3]
    ours, true = (
        np.mean([cross_validate(X, y, kind, 256, 500, 10, 0).error for X, y in tasks])
        for kind in ("countgauss", "gaussian")
    )
    assert abs(ours - true) < 0.015 and ours < 0.15


@pytest.mark.parametrize("samples", [60, 2600])
def test_the_command(cli, tmp_path, samples):
    X, y = make_blobs(samples, 30, centers=3, random_state=0)
    dump_svmlight_file(X, y, str(tmp_path / "X.svm"))
    np.save(tmp_path / "table.npy", np.column_stack([X, y]))
    np.savez(tmp_path / "both.npz", X=X, y=y)
    for source in (
        ["X.svm", "--width", 2**40],
        ["table.npy", "--label-column", -1],
        ["both.npz", "--label-key", "y", "--classes", 0, 2],
    ):
        status, out, _ = cli("svm", tmp_path / source[0], *source[1:], "-m", 16, "--folds", 5, "--seed", 0)
        assert status == 0 and [line.split()[2] for line in out.splitlines()[2:]] == ["0.00%"] * 2
    status, _, error = cli("svm", tmp_path / "table.npy")
    assert status == 1 and "--label-column" in error
