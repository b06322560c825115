import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.utils.extmath import randomized_svd

import cgpu
from bench.linalg import planted, svd_errors
from cgpu.linalg import svd


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_array])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_backend(place, form, dtype):
    A = planted(60, 25, 1e6, 0)[0]
    U, s, Vt = map(place.get, svd(place.put(form(A.astype(dtype))), 3, seed=0, backend=place.backend))
    exact = np.linalg.svd(A, full_matrices=False)
    tolerance = 1e-5 if dtype == "f4" else 1e-12
    assert U.dtype == s.dtype == Vt.dtype == dtype
    np.testing.assert_allclose(U * s @ Vt, exact.U[:, :3] * exact.S[:3] @ exact.Vh[:3], atol=tolerance)


@pytest.mark.parametrize(
    ("shape", "rank", "k"), [((80, 50), 2, 9), ((9, 200), 9, 9), ((30, 30), 0, 4), ((1, 1), 1, 1)]
)
@pytest.mark.parametrize("scale", [1, 1e-170, 1e170])
def test_factors_are_orthonormal_at_any_rank(shape, rank, k, scale, rng):
    A = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    U, s, Vt = svd(A * scale, k, seed=0)
    np.testing.assert_allclose(U * (s / scale) @ Vt, A, atol=1e-12)
    np.testing.assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(k)] * 2, atol=1e-12)


def test_power_iterations_sharpen_a_flat_spectrum():
    A, exact = planted(400, 200, 10, 0)[0], np.geomspace(1, 0.1, 200)[:5]
    errors = [np.abs(svd(A, 5, seed=0, iterations=count)[1] - exact).max() for count in (0, 5, 40)]
    assert errors[0] > 10 * errors[1] > 1000 * errors[2]


def test_k1b_is_level_with_scikit_learn(data):
    X = cgpu.load(data / "k1b.svm")
    assert (
        svd_errors(X, *svd(X, 20, seed=0)) < 1.01 * svd_errors(X, *randomized_svd(X, 20, random_state=0))
    ).all()


def test_k_too_large():
    with pytest.raises(ValueError, match=r"k = 3 .* shape \(2, 5\)"):
        svd(np.ones((2, 5)), 3)
