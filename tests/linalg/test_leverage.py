import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from bench.cases import random_csr
from bench.linalg import planted
from cgpu.linalg import _embedding, leverage_scores


def exact(A):
    return np.square(scipy.linalg.orth(A, rcond=1e-11)).sum(axis=1)


@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
def test_every_backend(place, form, rng, monkeypatch):
    monkeypatch.setattr(_embedding, "_WORTH_SKETCHING", 0)
    A = rng.standard_cauchy((8000, 2)) @ rng.standard_normal((2, 3))
    ratios = place.get(leverage_scores(place.put(form(A)), seed=0, backend=place.backend)) / exact(A)
    assert 0.5 < ratios.min() <= ratios.max() < 2
    assert (np.abs(ratios - 1).max() < 1e-8) == (form is sp.csc_array)


@pytest.mark.parametrize(("condition", "repeats"), [(1, 0), (500, 0), (1e5, 0), (1e7, 0), (10, 3)])
def test_sparse_rows_get_exact_scores(condition, repeats, rng):
    plain = random_csr(rng.poisson(3, 20_000), 40)
    A = plain @ sp.block_diag([np.array([[1, 1], [0, 1 / condition]])] * 20)
    scores = leverage_scores(sp.hstack([A, A[:, :repeats], 0 * A[:, :1]], "csr"), seed=0)
    np.testing.assert_allclose(scores, exact(plain.toarray()), rtol=max(1e-8, 1e-14 * condition), atol=1e-20)


def test_so_do_well_conditioned_dense_ones():
    A = planted(20_000, 40, 100, 0, coherent=True)[0]
    np.testing.assert_allclose(leverage_scores(A, seed=0), exact(A), rtol=1e-8)


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_within_a_factor_of_two_at_deficient_rank(coherent, seed):
    A = planted(20_000, 40, 1e6, 0, seed, coherent)[0]
    ratios = leverage_scores(np.column_stack([A, A[:, :7], np.zeros(len(A))]), seed) / exact(A)
    assert 0.5 < ratios.min() < ratios.max() < 2


@pytest.mark.parametrize(("shape", "rank"), [((50, 8), 3), ((8, 50), 3), ((8, 50), 8), ((9, 4), 0)])
def test_short_matrices_get_exact_scores(shape, rank, rng):
    A = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    np.testing.assert_allclose(leverage_scores(sp.csr_array(A), seed=0), exact(A), atol=1e-12)
