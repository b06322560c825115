"""Each line of the theorem, checked numerically, and `certify` against explicit matrices."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy import stats

import cgpu
from cgpu import CountGauss, buckets_for, certify, tv_bound


def eigenvalues(T, X):
    TU = T.toarray() @ scipy.linalg.orth(X)
    return np.linalg.eigvalsh(TU.T @ TU)


def basis(kind):
    X = np.random.default_rng(0).standard_normal((60, 4))
    return scipy.linalg.orth(X if kind == "spread out" else np.eye(60, 4) + 0.02 * X)


@pytest.mark.parametrize("kind", ["spread out", "coherent"])
def test_the_second_moment_identity(kind):
    U, B = basis(kind), 12
    samples = [np.square(eigenvalues(cgpu.CountSketch(B, 60, seed=seed), U) - 1).sum() for seed in range(4000)]
    leverage = np.square(U).sum(axis=1)
    exact = (20 - 2 * np.square(leverage).sum()) / B
    assert stats.ttest_1samp(samples, exact).pvalue > 1e-5
    assert stats.ttest_1samp(samples, 20 / B if kind == "coherent" else 16 / B).pvalue < 1e-5


@pytest.mark.parametrize(("m", "d"), [(1, 1), (2, 1), (1, 2)])
@pytest.mark.parametrize("seed", range(4))
def test_the_bounds_bracket_the_integrated_distance(m, d, seed, rng):
    X, T = rng.standard_normal((12, d)), CountGauss(m, 12, buckets=4, seed=seed)
    deviations = np.sqrt(np.repeat(eigenvalues(T.countsketch, X), m))
    axis = np.linspace(-14, 14, 1401)
    grid = np.meshgrid(*[axis] * len(deviations))
    p, q = (
        np.prod(stats.norm.pdf(grid), axis=0),
        np.prod([stats.norm.pdf(x, scale=s) for x, s in zip(grid, deviations, strict=True)], axis=0),
    )
    cell = 0.02 ** len(deviations)
    certificate = certify(T, X)
    assert 0 < certificate.tv_lower < np.abs(p - q).sum() * cell / 2 < certificate.tv_upper < 1
    assert 1 - certificate.tv_lower == pytest.approx(np.sqrt(p * q).sum() * cell, abs=1e-6)


@pytest.mark.parametrize("kind", ["spread out", "coherent"])
def test_the_chain_from_eigenvalues_to_buckets_for(kind):
    U, m = basis(kind), 5
    B, uppers = buckets_for(m, 4, 0.5), []
    for seed in range(100):
        T = CountGauss(m, 60, B, seed)
        uppers.append(certify(T, U).tv_upper)
        assert uppers[-1] ** 2 <= m * np.square(1 - eigenvalues(T.countsketch, U)).sum() + 1e-12
    assert B == 400 and np.mean(uppers) <= tv_bound(m, 4, B) == 0.5


def test_the_formulas():
    assert buckets_for(256, 100, 0.1) == 258_560_000 and buckets_for(1, 1, 0.3) == 23
    assert tv_bound(256, 100, 1280) == 1
    for call in (
        lambda: buckets_for(1, 1, 0),
        lambda: buckets_for(1, 0, 0.1),
        lambda: tv_bound(1, 1, 0),
        lambda: cgpu.margin_bounds(1, 0.6),
    ):
        with pytest.raises(ValueError, match="not"):
            call()


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_array])
@pytest.mark.parametrize("buckets", [30, 3000])
def test_certify_matches_explicit_matrices(place, form, buckets, rng, monkeypatch):
    monkeypatch.setattr(cgpu._passes.rows, "_BLOCK_ENTRIES", 800)
    monkeypatch.setenv("CGPU_BACKEND", place.backend)
    factor = rng.standard_normal((900, 4)) * (rng.random((900, 1)) < (0.1 if form is sp.coo_array else 1))
    X = np.column_stack([factor * [1, 1e-15, 1e15, 1], factor[:, 0] - factor[:, 3], np.zeros(900)])
    T = CountGauss(20, 905, buckets, seed=1, normalize=False)[:, 5:]
    certificate = certify(T, place.put(form(X)))
    assert (certificate.rank, certificate.sketch_rank) == (4, 4)
    assert certificate.distortion == pytest.approx(np.abs(eigenvalues(T.countsketch, factor) - 1).max())
    assert certificate.embedding_distortion == pytest.approx(np.abs(eigenvalues(T, factor) / 20 - 1).max())


def test_a_collision_shows_as_lost_rank():
    T, X = CountGauss(8, 500, seed=0), np.eye(500, 20)
    certificate = certify(T, X)
    assert certificate.sketch_rank == np.linalg.matrix_rank(T.countsketch @ X) < certificate.rank == 20
    assert certificate.tv_lower == certificate.tv_upper == 1 <= certificate.distortion


def test_the_other_operators_and_edge_cases(rng):
    X = rng.standard_normal((200, 3))
    assert certify(cgpu.Gaussian(9, 200, seed=0), X).tv_upper == 0
    S = cgpu.CountSketch(50, 200, nonzeros=3, seed=0)
    assert (certify(S, X).tv_lower, certify(S, X).distortion) == pytest.approx((1, np.abs(eigenvalues(S, X) - 1).max()))
    assert certify(S, sp.csr_array((200, 3))).rank == 0
    assert certify(S, (X[:, :2] @ X[:2]).astype(np.float32)).rank == 2
    hashed = sp.csc_array(([1.0, 2.0], [5, 2**61], [0, 1, 2]), shape=(2**62, 2))
    assert certify(CountGauss(4, 2**62, 2**50, seed=0), hashed).tv_upper < 1e-12
    with pytest.raises(ValueError, match=r"certify\(T, X.T\)"):
        certify(S, X.T)
    X[3, 1] = np.nan
    with pytest.raises(ValueError, match="NaN at row 3"):
        certify(S, X)
