import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import svds

import cgpu
from bench.cases import corpus, random_text
from bench.linalg import planted
from cgpu._passes.homes.stream import StreamHome
from cgpu.linalg import svd
from cgpu.linalg._svd import directions as _directions
from cgpu.linalg._svd import lanczos as _lanczos

PLACE = np.arange(1.0, 401)
SPECTRA = {
    "slow decay": PLACE**-0.1,
    "steep": 0.5**PLACE,
    "outlier": np.r_[1e8, PLACE[1:] ** -0.3],
    "repeated": np.r_[np.ones(25), 0.9 * PLACE[25:] ** -0.1],
    "cluster": np.r_[np.linspace(1.01, 1, 40), 0.5 * PLACE[40:] ** -0.3],
    "tight cluster": np.r_[np.linspace(1.001, 1, 40), 0.5 * PLACE[40:] ** -0.3],
    "small cluster": np.r_[np.linspace(1.01, 1, 20), 0.5 * PLACE[20:] ** -0.3],
    "identity": np.ones(400),
    "low rank": np.maximum(8 - PLACE, 0),
    "zero": 0 * PLACE,
}


def with_values(values, rows=500):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, len(values))))[0] for size in (rows, len(values)))
    return U * values @ V.T


@pytest.fixture(params=["Gram", "Lanczos"])
def route(request, monkeypatch):
    monkeypatch.setattr(_directions, "_gram_pays", lambda *_: request.param == "Gram")
    monkeypatch.setattr(_directions, "_SMALL_GRAM", 100)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    ("form", "dtype", "k", "tol"),
    [(np.asarray, "f8", 30, 1e-10), (np.transpose, "f4", 30, 1e-4), (sp.csc_array, "f8", 8, 1e-4)],
)
def test_every_value_is_within_tol(route, spectrum, form, dtype, k, tol):
    exact, eps = SPECTRA[spectrum], np.finfo(dtype).eps
    U, s, Vt = svd(form(with_values(exact).astype(dtype)), k, seed=0, tol=tol)
    np.testing.assert_allclose(s, exact[:k], rtol=tol, atol=30 * eps * exact[0])
    np.testing.assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(k)] * 2, atol=max(200 * eps, 1e-11))


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_squares_may_leave_the_range(route, scale):
    exact = PLACE**-0.5
    np.testing.assert_allclose(svd(scale * with_values(exact), 5, seed=0)[1] / scale, exact[:5], rtol=1e-4)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.slow
def test_lanczos_on_every_backend(place, transposed, monkeypatch):
    monkeypatch.setattr(_directions, "_gram_pays", lambda *_: False)
    X = random_text(130, 150, 12)
    X = X.T.tocsr() if transposed else X
    s = place.get(svd(place.put(X), 3, seed=0, center=True, backend=place.backend)[1])
    np.testing.assert_allclose(s, np.linalg.svd(X.toarray() - X.mean(axis=0))[1][:3], rtol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.coo_array])
@pytest.mark.parametrize("shape", [(300, 200), (200, 300)])
@pytest.mark.parametrize(("dtype", "mean"), [("f8", 0.5), ("f8", 1e6), ("f8", 1e12), ("f4", 1e6)])
def test_centring_loses_no_more_than_subtraction(route, form, shape, dtype, mean, rng):
    X = rng.standard_normal(shape) * (rng.random(shape) < 0.2) * np.geomspace(5, 0.5, shape[1])
    X[:, ::3] += mean
    X = X.astype(dtype)
    exact = X.astype(np.longdouble) - X.astype(np.longdouble).mean(axis=0)
    exact, tol = exact.astype(float), 1e-12 if dtype == "f8" else 1e-5
    U, s, Vt = svd(form(X), 4, seed=0, center=True, tol=tol)
    np.testing.assert_allclose(s, np.linalg.svd(exact)[1][:4], rtol=2 * tol)
    np.testing.assert_allclose(U.T @ exact @ Vt.T, np.diag(s), atol=10 * tol * s[0])


def test_constant_columns_centre_to_nothing(route):
    assert svd(np.full((300, 200), 0.1), 3, seed=0, center=True)[1].max() < 1e-15


def test_stopping_short_warns(monkeypatch):
    A = with_values(SPECTRA["slow decay"])
    with pytest.warns(UserWarning, match="stopped short.*leave iterations out"):
        svd(A, 10, seed=0, iterations=2)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(svd(A, 10, seed=0, iterations=40)[1], PLACE[:10] ** -0.1, rtol=1e-4)
    monkeypatch.setattr(_directions, "_gram_pays", lambda *_: False)
    monkeypatch.setattr(_lanczos, "_MOST_STEPS", 3)
    with pytest.warns(UserWarning, match="stopped short.*raise tol"):
        svd(A, 10, seed=0)


@pytest.mark.filterwarnings("ignore:svd stopped short")
def test_a_file_takes_few_passes(tmp_path, monkeypatch):
    passes, run = [], StreamHome.traverse
    monkeypatch.setattr(StreamHome, "traverse", lambda *given: passes.append(1) or run(*given))
    np.save(tmp_path / "A.npy", with_values(PLACE**-0.5))

    def count(**options):
        passes.clear()
        s = svd(cgpu.scan(tmp_path / "A.npy"), 20, seed=0, **options)[1]
        np.testing.assert_allclose(s, PLACE[:20] ** -0.5, rtol=0.1 if options else 1e-4)
        return len(passes)

    assert (count(), count(iterations=2)) == (2, 6)
    monkeypatch.setattr(_directions, "_LARGEST_GRAM", 0)
    assert count() <= 10


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_array])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_backend(place, form, dtype):
    A = planted(60, 25, 1e6, 0)[0]
    U, s, Vt = map(place.get, svd(place.put(form(A.astype(dtype))), 3, seed=0, backend=place.backend))
    exact = np.linalg.svd(A, full_matrices=False)
    tolerance = 1e-5 if dtype == "f4" else 1e-12
    assert U.dtype == s.dtype == Vt.dtype == dtype
    np.testing.assert_allclose(U * s @ Vt, exact.U[:, :3] * exact.S[:3] @ exact.Vh[:3], atol=tolerance)


@pytest.mark.parametrize(("shape", "rank", "k"), [((80, 50), 2, 9), ((9, 200), 9, 9), ((30, 30), 0, 4), ((1, 1), 1, 1)])
@pytest.mark.parametrize("scale", [1, 1e-170, 1e170])
def test_factors_are_orthonormal_at_any_rank(shape, rank, k, scale, rng):
    A = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    U, s, Vt = svd(A * scale, k, seed=0)
    np.testing.assert_allclose(U * (s / scale) @ Vt, A, atol=1e-12)
    np.testing.assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(k)] * 2, atol=1e-12)


@pytest.mark.filterwarnings("ignore:svd stopped short")
def test_power_iterations_sharpen_a_flat_spectrum():
    A, exact = planted(400, 200, 10, 0)[0], np.geomspace(1, 0.1, 200)[:5]
    errors = [np.abs(svd(A, 5, seed=0, iterations=count)[1] - exact).max() for count in (0, 5, 40)]
    assert errors[0] > 10 * errors[1] > 1000 * errors[2]


@pytest.mark.parametrize("name", ["k1b", "reuters"])
def test_real_text(data, name):
    X = corpus(name)[0]
    np.testing.assert_allclose(svd(X, 50, seed=0)[1], svds(X, 50, random_state=0)[1][::-1], rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 3}, r"k = 3 .* shape \(2, 5\)"),
        ({"k": 1, "tol": -1}, "tol must be"),
        ({"k": 1, "center": "no"}, "center must be True or False"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        svd(np.ones((2, 5)), **options)


@pytest.mark.parametrize("center", [False, True])
def test_bad_entries_are_named(route, center):
    X = sp.csr_array(np.ones((300, 200)))
    X.data[201] = np.nan
    with pytest.raises(ValueError, match="A has NaN at row 1, column 1"):
        svd(X, 2, center=center)
    X.data[201], X.indices[5] = 1, 200
    with pytest.raises(ValueError, match="200"):
        svd(X, 2, center=center)


@pytest.mark.parametrize(("error", "precisions"), [(0, ["f"]), (1e-3, ["f", "d"])])
def test_float32_is_kept_beside_a_far_larger_value_only_if_float64_agrees(monkeypatch, rng, error, precisions):
    """The first value is so large that float32's worst case exceeds the tolerance."""
    A = rng.standard_normal((1500, 900)) * (rng.random((1500, 900)) < 0.1)
    A[:, 0] = 30
    seen, solve = [], _directions.largest_eigenpairs

    def spoilt_in_float32(X, apply, goal, block, locked, *rest, **options):
        seen.append(locked.dtype.char)
        factor = locked.dtype.type(1 + error * (locked.dtype == np.float32))
        return solve(X, lambda V: factor * apply(V), goal, block, locked, *rest, **options)

    monkeypatch.setattr(_directions, "_LARGEST_GRAM", 0)
    monkeypatch.setattr(_directions, "largest_eigenpairs", spoilt_in_float32)
    exact = np.linalg.svdvals(A)[:10]
    assert np.finfo(np.float32).eps * exact[0] ** 2 > 2e-4 * exact[-1] ** 2
    np.testing.assert_allclose(svd(sp.csr_array(A), 10, seed=0, tol=1e-4, backend="numba")[1], exact, rtol=1e-4)
    assert seen == precisions
