"""Columns in any units, and exactly dependent ones: a result is right, or says that it is not."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

from cgpu.linalg import _embedding, _leverage, leverage_scores, lstsq
from tests.linalg.exact import Exact

SHAPES = {"sketched": (400, 7), "tall": (20, 8), "square": (7, 7), "wide": (6, 13), "nearly square": (8, 9)}


@pytest.fixture(autouse=True)
def sketch_small_problems(monkeypatch):
    monkeypatch.setattr(_embedding, "_WORTH_SKETCHING", 0)
    monkeypatch.setattr(_leverage, "_LEAST_ROWS", 0)
    monkeypatch.setattr(_leverage, "_OVERSAMPLING", 14)


def draw(rng, shape, dtype, hard):
    """Small integers and exact sums of them, in units that are powers of two up to 10^30 apart.

    A hard one also has large offsets and sums of unlike columns, and so may be beyond the dtype.
    """
    n, d = shape
    bits = np.finfo(dtype).nmant - 9
    A = rng.integers(-30, 31, shape) * (rng.random(shape) < rng.choice([0.6, 1]))
    A = A.astype(float)
    for column in rng.choice(d, rng.integers(1, 4), replace=False) if hard else ():
        A[:, column] += 2.0 ** rng.integers(bits + 7)
    for column in rng.choice(d, rng.choice([0, 1, 2, d - 3]), replace=False):
        first, second = rng.choice(np.delete(np.arange(d), column), 2, replace=False)
        total = A[:, first] * 2.0 ** rng.integers(bits if hard else 1) * rng.integers(-1, 2) + A[:, second]
        A[:, column] = total * (np.abs(total).max() < 2.0 ** (bits + 9)) * (rng.random() < 0.9)
    spread = rng.choice([0, 10, 50])
    units = 2.0 ** rng.choice(rng.integers(-spread, spread + 1, rng.choice([2, d])), d)
    b = rng.standard_normal(n) * rng.choice([0, 1e-3, 1]) + A / np.abs(A).max(axis=0).clip(1) @ rng.random(d)
    return (A * units).astype(dtype), b.astype(dtype)


def condition(A, rank):
    values = np.linalg.svd(A / np.linalg.norm(A.astype(float), axis=0).clip(1e-300), compute_uv=False)
    return values[0] / max(values[rank - 1], 1e-300)


def with_warnings(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments), bool(caught)


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", SHAPES)
def test_against_exact_arithmetic(shape, dtype, hard, draws=range(12)):
    eps = float(np.finfo(dtype).eps)
    for seed in draws:
        rng = np.random.default_rng([seed, hard])
        A, b = draw(rng, SHAPES[shape], dtype, hard)
        X, exact = (np.asarray, sp.csr_array, np.asfortranarray, sp.csc_array)[seed % 4](A), Exact(A)
        shortest, kappa, size = exact.shortest(b), condition(A, exact.rank), np.linalg.norm(b.astype(float))
        least = exact.residual_norm(b, shortest)
        if kappa * eps > 0.02:  # so near to dependent that it counts as dependent
            continue

        fit, warned = with_warnings(lstsq, X, b, seed)
        residual = exact.residual_norm(b, fit.x)
        assert warned != fit.converged and (fit.converged or kappa * eps > 1e-4), seed
        if fit.converged:
            allowed = min(max(1000 * kappa * eps, 2 * eps**0.75), 2e-3) * size
            assert residual <= least + allowed and abs(fit.residual_norm - residual) <= allowed, seed

        # The shortest x is not promised where large columns cancel, and is ill-conditioned for sums of unlike ones.
        shortest, lengths = shortest.astype(float), np.linalg.norm(A.astype(float), axis=0)
        if not hard and kappa < 100 and np.linalg.norm(lengths * shortest) < 10 * size:
            assert np.linalg.norm(lengths * (fit.x - shortest)) <= 1e4 * eps * size, seed

        scores, warned = with_warnings(leverage_scores, X, seed)
        assert not warned or kappa * eps > 1e-4, seed
        if not warned:
            expected, factor = exact.leverage_scores(slice(12)), 2 if shape == "sketched" else 1
            slack = 100 * kappa * np.finfo(float).eps + eps
            assert (expected / factor - slack <= scores[:12]).all(), seed
            assert (scores[:12] <= expected * factor + slack).all(), seed
            assert scores.sum() == pytest.approx(exact.rank, rel=0.25 if shape == "sketched" else 1e-2), seed


@pytest.mark.parametrize("n", [500, 20_000])
@pytest.mark.parametrize("ridge", [0, 1e-6])
def test_start_end_and_duration_as_timestamps(n, ridge, rng):
    start = 1_700_000_000_000_000 + rng.integers(0, 3 * 10**13, n)
    duration, z = rng.integers(0, 3 * 10**12, n), rng.standard_normal((n, 6))
    A, b = (
        np.column_stack([np.ones(n), z, start, start + duration, duration]),
        5 + z[:, 0] + rng.normal(size=n),
    )
    unit = A[:, :-1] / np.linalg.norm(A[:, :-1], axis=0)
    fit = lstsq(A, b, seed=0, ridge=ridge)
    assert fit.converged and fit.x[7] + fit.x[9] == pytest.approx(fit.x[8], rel=1e-4, abs=0)
    assert np.linalg.norm(b - A @ fit.x) == pytest.approx(np.linalg.norm(b - unit @ np.linalg.lstsq(unit, b)[0]))
    assert leverage_scores(A, seed=0).sum() == pytest.approx(9, rel=0.1)
    assert np.linalg.norm(b - A @ lstsq(A, b, seed=0, approximate=True).x) < 1.1 * fit.residual_norm


def test_a_wide_float32_system_with_one_large_column(rng):
    A, b = rng.standard_normal((30, 40), "f4"), rng.standard_normal(30, "f4")
    A[:, 0] *= 1e7
    fit = lstsq(A, b, seed=0)
    assert fit.converged and fit.residual_norm < 1e-5
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(A.astype(float), b)[0], rtol=1e-4)
    np.testing.assert_array_equal(leverage_scores(A), 1)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("scale", [1e200, 1e-200, np.geomspace(1e-40, 1e40, 10)[:, None]])
def test_wide_systems_at_extreme_scales_and_with_equations_in_any_units(form, scale, rng):
    A, b = rng.standard_normal((10, 20)), rng.standard_normal((10, 1))
    fit = lstsq(form(A * scale), b * scale)
    assert fit.converged
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(A, b)[0], atol=1e-13)


@pytest.mark.parametrize("shape", [(3000, 3), (30, 3)])
def test_a_direction_below_the_cutoff_that_b_needs_is_reported(shape, rng):
    A = rng.integers(-9, 10, shape).astype("f4")
    weak = rng.integers(-1, 2, len(A))
    A[:, 0] = 2**22 + 2**18 * A[:, 0]
    A[:, 1] = A[:, 0] + 2 * weak
    with pytest.warns(UserWarning, match="convert A to float64"):
        assert not lstsq(A, weak, seed=0).converged
    with pytest.warns(UserWarning, match="too weak to tell"):
        leverage_scores(A, seed=0)
    assert lstsq(A.astype(float), weak, seed=0).residual_norm < 1e-7


@pytest.mark.parametrize("shape", [(9, 2), (2, 9)])
def test_a_solution_beyond_the_dtype_is_reported(shape, rng):
    with pytest.warns(UserWarning, match="does not fit float32"):
        fit = lstsq(1e-30 * rng.random(shape, "f4"), 1e30 * rng.random(shape[0]))
    assert not fit.converged and np.isfinite(fit.x).all()
