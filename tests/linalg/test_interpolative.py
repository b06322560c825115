import numpy as np
import pytest
import scipy.sparse as sp

from bench.cases import corpus, decaying
from bench.linalg import scipy_interpolative
from cgpu.linalg import interpolative


def error(A, columns, P):
    return np.linalg.norm(A - A[:, columns] @ P)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_every_backend(place, form):
    A = decaying(40, 30, 1)
    columns, P = interpolative(place.put(form(A)), 4, seed=0, backend=place.backend)
    np.testing.assert_allclose(place.get(P), np.linalg.lstsq(A[:, columns], A)[0], atol=1e-12)
    assert error(A, columns, place.get(P)) <= 1.02 * error(A, *scipy_interpolative(A, 4))


@pytest.mark.parametrize(("shape", "rank", "k"), [((60, 40), 3, 8), ((6, 90), 6, 6), ((9, 9), 0, 2)])
@pytest.mark.parametrize("scale", [1, 1e-170, 1e170])
def test_k_at_or_above_the_rank_is_exact(shape, rank, k, scale, rng):
    A = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    columns, P = interpolative(scale * A, k, seed=0)
    assert len(set(columns)) == k and error(A, columns, P) < 1e-12 and np.abs(P).max() < 4
    np.testing.assert_array_equal(P[:, columns], np.eye(k))


def test_a_steep_spectrum_is_followed_to_rounding():
    A = decaying(200, 100, 8)
    assert error(A, *interpolative(A, 40, seed=0)) < 2 * error(A, *scipy_interpolative(A, 40))


@pytest.mark.slow
def test_real_text(data):
    X = corpus("classic3")[0]
    A = X.toarray()
    assert error(A, *interpolative(X, 40, seed=0)) < 1.02 * error(A, *scipy_interpolative(A, 40))
