import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
import cgpu.backends._numba
from bench.linalg import error_ratio, planted
from cgpu.linalg import _accuracy, _embedding, _normal, lstsq
from cgpu.linalg._lstsq import refinement as _refinement
from tests.helpers import dense, random_sparse


@pytest.fixture(autouse=True)
def sketch_small_problems(monkeypatch):
    monkeypatch.setattr(_embedding, "_WORTH_SKETCHING", 0)


@pytest.fixture(params=["normal", "sketch"])
def method(request, monkeypatch):
    if request.param == "sketch":
        monkeypatch.setattr(_normal, "_is_cheap", lambda A: False)
    return request.param


@pytest.fixture
def without_normal_equations(monkeypatch):
    monkeypatch.setattr(_normal, "_is_cheap", lambda A: False)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("condition", "expected"), [(1, "normal"), (1e6, "normal"), (1e8, "sketch")])
def test_the_normal_equations_are_taken_where_they_are_safe(form, condition, expected):
    """One draw of rounding error says little about another, so each meets Wedin's bound, and LAPACK's in the mean."""
    ours, lapacks = [], []
    for seed in range(12):
        A, b, x = planted(4000, 30, condition, 1 / condition, seed)
        result = lstsq(form(np.c_[A, 0 * b]), b, seed=0)
        assert (result.method, result.converged, result.x[-1]) == (expected, True, 0)
        ours.append(np.linalg.norm(result.x[:-1] - x))
        lapacks.append(np.linalg.norm(np.linalg.lstsq(A, b)[0] - x))
    # The bound is κ·(2‖x‖ + (κ + 1)·‖r‖/‖A‖) times the backward error, which `converged` holds to 16 roundoffs.
    assert max(ours) < 16 * np.finfo(float).eps * condition * (2 + (condition + 1) / condition)
    assert np.exp(np.mean(np.log(np.divide(ours, lapacks)))) < 3


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize(("dtype", "sides"), [("f8", ()), ("f4", (2,)), ("i2", (5,))])
@pytest.mark.slow
def test_every_backend(place, method, form, dtype, sides, rng):
    A, b = (20 * random_sparse(1100, 6, 2500).toarray()).astype(dtype), rng.standard_normal((1100, *sides))
    result = lstsq(place.put(form(A)), place.put(b), seed=0, backend=place.backend)
    expected, squares, *_ = np.linalg.lstsq(A.astype(float), b)
    x = place.get(result.x)
    assert (result.converged, result.method, x.dtype) == (True, method, "f4" if dtype == "f4" else "f8")
    np.testing.assert_allclose(x, expected, atol=1e-7 if dtype == "f4" else 1e-15)
    np.testing.assert_allclose(result.residual_norm, np.sqrt(squares))


@pytest.mark.parametrize(
    ("condition", "residual", "coherent"),
    [(1e10, 0, False), (1e10, 1e-10, False), (1e10, 1e-3, False), (1e3, 1e-3, True), (1e10, 1e-6, True)],
)
def test_forward_error_is_within_ten_times_lapacks(condition, residual, coherent):
    assert np.median([error_ratio(condition, residual, coherent, seed, (4000, 30)) for seed in range(5)]) < 10


@pytest.mark.parametrize("shape", [(2000, 12), (40, 12), (12, 12), (9, 300), (1, 5), (500, 1)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("ridge", [0, 0.7])
@pytest.mark.parametrize("rank", [0, 4, 12])
def test_any_shape_and_rank_gives_the_shortest_solution(shape, form, ridge, rank, rng):
    A = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1])) * np.geomspace(1, 100, shape[1])
    b = rng.standard_normal((shape[0], 3)) * [1e200, 0, 1e-200]
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    gains = np.where(s > 1e-10 * s[0], s / (s * s + ridge + 1e-300), 0)
    result = lstsq(form(A), b, seed=0, ridge=ridge)
    assert result.converged
    np.testing.assert_allclose(result.x * [1e-200, 1, 1e200], Vt.T * gains @ U.T @ (b * [1e-200, 1, 1e200]), atol=1e-11)


def test_badly_scaled_columns_are_not_taken_for_dependent(rng):
    A, b, scales = rng.standard_normal((3000, 5)), rng.standard_normal(3000), np.geomspace(1e-200, 1e200, 5)
    np.testing.assert_allclose(lstsq(A * scales, b, seed=0).x * scales, np.linalg.lstsq(A, b)[0])


def test_nonzeros_embed_a_coherent_matrix_that_one_nonzero_cannot():
    X = np.eye(5000, 60)
    ranks = [[cgpu.certify(cgpu.CountSketch(400, 5000, s, seed), X).sketch_rank for seed in range(10)] for s in (1, 8)]
    assert np.median(ranks[0]) < 60 == min(ranks[1])


@pytest.mark.parametrize("background", [0, 1e-7])
def test_a_bad_sketch_is_noticed_and_replaced(without_normal_equations, monkeypatch, background, rng):
    drawn = []

    def first_is_bad(m, n, nonzeros, seed):
        drawn.append(m)
        return cgpu.CountSketch(m, n, 1 if len(drawn) == 1 else nonzeros, seed)

    monkeypatch.setattr(_embedding, "CountSketch", first_is_bad)
    A, b = np.eye(6000, 100) + background * rng.standard_normal((6000, 100)), rng.standard_normal(6000)
    result = lstsq(A, b, seed=0)
    assert result.converged and result.method == "sketch" and len(drawn) == 2 and drawn[1] > drawn[0]
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-12)


def test_convergence_is_not_claimed_unless_reached(without_normal_equations, monkeypatch):
    A, b, x = planted(3000, 10, 100, 1)
    monkeypatch.setattr(_refinement, "_MOST_STEPS", 1)
    fallback = lstsq(A, b, seed=0)
    assert fallback.method == "direct" and fallback.converged and np.linalg.norm(fallback.x - x) < 1e-10
    monkeypatch.setattr(_accuracy, "_ACCEPTED", 0)
    with pytest.warns(UserWarning, match="did not reach"):
        assert not lstsq(A, b, seed=0).converged


def test_the_approximate_mode_takes_one_pass(monkeypatch):
    A, b, _ = planted(20_000, 20, 1e4, 1, coherent=True)
    monkeypatch.setattr("cgpu._passes.products.normal_residual_of", None)
    result = lstsq(A, b, seed=0, approximate=True)
    true_residual = np.linalg.norm(b - A @ result.x)
    assert not result.converged and 1 < true_residual < 1.05
    assert result.residual_norm == pytest.approx(true_residual, rel=0.1)


def test_a_wide_ill_conditioned_matrix(rng):
    A, b = planted(500, 20, 1e10, 0)[0].T, rng.random(20)
    result, expected = lstsq(A, b), np.linalg.lstsq(A, b)[0]
    assert result.converged and np.linalg.norm(result.x - expected) < 1e-5 * np.linalg.norm(expected)


def test_well1850(data):
    A, b = (cgpu.load(data / f"mtx/well1850{part}.mtx") for part in ("", "_b"))
    result = lstsq(A, b.ravel(), seed=0)
    assert result.converged and result.residual_norm == pytest.approx(1.27813935, abs=1e-8)
    assert np.linalg.norm(b.ravel() - dense(A) @ result.x) == pytest.approx(result.residual_norm)


@pytest.mark.parametrize(
    ("A", "b", "options", "message"),
    [
        (np.ones((3, 2)), [1, 2], {}, "A has 3 rows, but b has 2"),
        ([[1], [np.nan]], [1, 2], {}, "A has NaN at row 1, column 0"),
        ([[1, np.inf]], [1], {}, "A has infinity at row 0, column 1"),
        ([[1], [2]], [1, np.inf], {}, "b has infinity at row 1"),
        ([[1], [2]], [1, 2j], {}, "b must be real"),
        ([[1]], [1], {"ridge": -1}, "ridge must be"),
    ],
)
def test_bad_input(A, b, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lstsq(A, b, **options)
