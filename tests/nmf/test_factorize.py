import math
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

import cgpu
from bench.synthetic import midpoints, separable
from cgpu._passes import home_of
from cgpu._passes.statistics import moments
from cgpu.nmf import condition_number, factorize, find_anchors, projections_for
from tests.helpers import assert_close, dense, random_sparse

SELECTIONS = ["auto", "votes", "spa", "xray", "smooth"]
COMPRESSIONS = ["countgauss", "gaussian", "power", "qr", None]


def true_error(X, result):
    return np.linalg.norm(dense(X) - result.W @ result.H) / np.linalg.norm(dense(X))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("compression", COMPRESSIONS)
@pytest.mark.parametrize("selection", SELECTIONS)
def test_every_method_recovers_scaled_anchors(rng, selection, compression, form):
    X, anchors = separable(6, 1, (300, 80))
    X *= 10 ** rng.uniform(-3, 3, 80)
    result = factorize(form(X), 6, selection, compression, seed=0)
    assert set(result.anchors) == anchors
    assert_close(result.W, X[:, result.anchors])
    assert true_error(X, result) < 1e-12 and result.relative_error < 1e-7 and result.H.min() >= 0
    np.testing.assert_array_equal(find_anchors(form(X), 6, selection, compression, seed=0), result.anchors)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize(("compression", "dtype"), [("countgauss", "f8"), ("power", "f4"), ("qr", "u1"), (None, "f8")])
@pytest.mark.slow
def test_every_backend(place, form, compression, dtype):
    X, anchors = separable(4, 2, (70, 30), noise=0.003)
    X = (200 * X.clip(0)).astype(dtype)
    result = factorize(place.put(form(X)), 4, compression=compression, seed=0, backend=place.backend)
    W, H = place.get(result.W), place.get(result.H)
    assert set(result.anchors) == anchors and W.dtype == H.dtype == ("f4" if dtype == "f4" else "f8")
    assert result.relative_error == pytest.approx(np.linalg.norm(X - W @ H) / np.linalg.norm(X), rel=1e-4)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "C", "F", "strided"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_moments_add_duplicates_first(place, layout, dtype):
    X = random_sparse(301, 13, 3000, layout if layout[0] == "c" else "csr", dtype)
    plain = X.toarray().astype(float) if dtype == "i2" else X.astype(float).toarray()
    if layout[0] != "c":
        X = (
            np.repeat(plain.astype(dtype), 2, axis=1)[:, ::2]
            if layout == "strided"
            else np.asarray(plain, dtype, layout)
        )
    expected = [
        np.abs(plain).sum(axis=0),
        np.square(plain).sum(axis=0),
        np.square(plain.clip(max=0)).sum(axis=0),
        plain.sum(axis=0),
    ]
    np.testing.assert_allclose(moments(home_of(place.put(X), place.backend)), expected, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("k", [10, 20, 40])
@pytest.mark.slow
def test_the_papers_recovery_experiment(k):
    """At a true rate of 97%, fewer than 32 of 40 succeed with probability 2e-5. At half the m, almost none do."""
    m, data = math.ceil(k * math.log(k)), [separable(k, seed) for seed in range(40)]

    def successes(compression, m):
        with warnings.catch_warnings(action="ignore"):
            return sum(
                set(find_anchors(X, k, "votes", compression, m, seed)) == anchors
                for seed, (X, anchors) in enumerate(data)
            )

    assert min(successes("countgauss", m), successes("gaussian", m)) >= 32 > successes("countgauss", m // 3)


@pytest.mark.parametrize("noise", [0, 0.01, 0.02, 0.03])
@pytest.mark.parametrize("selection", ["votes", "auto"])
@pytest.mark.slow
def test_k_is_found_unaided(noise, selection):
    for seed in range(3):
        X, anchors = midpoints(noise, seed)
        assert set(find_anchors(X, selection=selection, seed=seed)) == anchors


@pytest.mark.parametrize("k", [1, 2, 3, 60])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_k_is_found_on_exact_data(k, dtype):
    X, anchors = separable(k, 0, (400, 150), np.dtype(dtype))
    result = factorize(X, seed=0)
    assert len(result.anchors) == k and (k == 1 or set(result.anchors) == anchors) and result.relative_error < 1e-6


@pytest.mark.parametrize("selection", ["auto", "votes", "xray"])
def test_more_anchors_than_the_rank(rng, selection):
    angles = np.arange(7) * 2 * np.pi / 7
    W = np.array([1 + np.cos(angles), 1 + np.sin(angles), np.ones(7)])
    X = np.column_stack([W @ rng.random((7, 50)), W])
    for k in (7, None):
        result = factorize(X, k, selection, seed=0)
        assert sorted(result.anchors) == list(range(50, 57)) and true_error(X, result) < 1e-12


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_zero_and_repeated_columns_never_pad(selection, dtype):
    X, anchors = separable(3, 0, (50, 20))
    X = np.column_stack([X, np.zeros((50, 4)), 3 * X, X]).astype(dtype)
    with pytest.warns(UserWarning, match="only 3 distinct anchors, not 5"):
        result = factorize(X, 5, selection, seed=0)
    assert {j if j < 20 else (j - 24) % 20 for j in result.anchors} == anchors and result.H.shape == (3, 64)


def test_a_sum_of_anchors_is_no_anchor_however_often_it_repeats():
    assert sorted(find_anchors(np.tile([[1.0, 0, 1], [0, 1, 1]], 3), seed=0)) == [0, 1]


@pytest.mark.parametrize("selection", SELECTIONS)
def test_columns_of_pure_noise_are_not_anchors(rng, selection):
    X, anchors = separable(4, 0, (300, 40))
    X = np.column_stack([X, np.zeros((300, 9))]) + 0.01 * rng.standard_normal((300, 49))
    assert set(find_anchors(X, 4, selection, seed=0)) == anchors


@pytest.mark.parametrize("seed", range(3))
def test_anchors_of_one_entry_each_do_not_collide(seed):
    assert sorted(find_anchors(sp.eye_array(60), seed=seed)) == list(range(60))


def test_a_flat_scree_gives_a_small_guess_and_says_so(rng):
    with pytest.warns(UserWarning, match="no clear drop"):
        assert len(find_anchors(rng.random((300, 3000)), selection="votes", seed=0)) <= 32


def test_auto_is_no_worse_than_any_other_selector(rng):
    X = rng.gamma(0.5, size=(200, 12)) @ rng.gamma(0.3, size=(12, 150)) + rng.random((200, 150))
    errors = {name: factorize(X, 6, name, "qr", seed=0).relative_error for name in SELECTIONS[:4]}
    assert errors["auto"] == min(errors.values()) < max(errors.values())


def test_smoothing_beats_single_columns_on_noisy_mixtures(rng):
    truth = 0.2 + rng.random((60, 3))
    X = truth @ rng.dirichlet([0.15] * 3, 1500).T + 0.05 * rng.standard_normal((60, 1500))

    def worst_angle(W):
        cosines = (truth / np.linalg.norm(truth, axis=0)).T @ (W / np.linalg.norm(W, axis=0))
        return np.arccos(cosines.max(axis=1)).max()

    smooth = factorize(X, 3, "smooth", seed=0)
    assert worst_angle(smooth.W) < worst_angle(factorize(X, 3, seed=0).W) / 2
    assert smooth.relative_error == pytest.approx(true_error(X, smooth))


@pytest.mark.parametrize("selection", ["auto", "votes", "spa", "xray"])
def test_a_sparse_matrix_far_too_large_to_be_dense(rng, selection):
    W = abs(random_sparse(10**6, 3, 60, "csc"))
    H = sp.hstack([abs(random_sparse(3, 10**5, 300, "csc")), sp.eye_array(3)])
    assert factorize(W @ H, 3, selection, seed=0).relative_error < 1e-6


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ([[1, np.nan]], {}, "NaN at row 0, column 1"),
        ([[1, 2]], {"k": 3}, "k = 3 is more than the 2 columns"),
        ([[1, 2]], {"k": 0}, "k must be at least 1"),
        ([[-12.0, 20], [-3, 25]], {}, "Negative values .* 273.15"),
        ([[0, 0]], {}, "all zeros"),
        (np.zeros((0, 3)), {}, "at least one row"),
        ([[1j]], {}, "must be real"),
        ([[1]], {"selection": "best"}, "selection must be one of"),
        ([[1]], {"compression": "srht"}, "compression must be one of"),
        (cgpu.Kronecker([[1]], [[1]]), {"selection": "smooth"}, "explicit columns"),
    ],
)
def test_bad_input(X, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        factorize(X, **options)


def test_damle_and_suns_count_on_a_regular_polygon():
    """Five vertices on a circle, each with a fifth of the directions."""
    kappa = condition_number(np.ones(5))
    assert kappa == pytest.approx(1 / (5 * math.log(1 / 0.6)))
    m = projections_for(5, kappa, 0.2)
    assert 5 * 0.6**m <= 0.2 < 5 * 0.6 ** (m - 1)
    angles = np.arange(5) * 2 * np.pi / 5
    X = 1 + np.cos(angles - np.arange(3)[:, None] * 2 * np.pi / 3)
    with warnings.catch_warnings(action="ignore"):
        misses = [
            sum(len(find_anchors(X, 5, "votes", "gaussian", size, seed)) < 5 for seed in range(200))
            for size in (m, m - 3)
        ]
    plausible = [stats.binomtest(count, 200, 0.2, alternative="greater").pvalue > 1e-4 for count in misses]
    assert plausible == [True, False]
