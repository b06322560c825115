import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from bench.synthetic import separable
from cgpu._passes.homes.kronecker import core_of
from cgpu.nmf import factorize
from tests.helpers import assert_close


def test_indexing_matches_numpy(rng):
    A, B = rng.random((5, 3)), rng.random((4, 2))
    K, explicit = cgpu.Kronecker(sp.coo_array(A), B), np.kron(A, B)
    assert_close(K.toarray(), explicit)
    assert_close(K[[3, -1]], explicit[[3, -1]])
    assert_close(K[7], explicit[7])
    assert_close(K[2:9, [4, 0]], explicit[2:9, [4, 0]])
    assert_close(K[:, [5, 1]] @ np.eye(2), explicit[:, [5, 1]])
    with pytest.raises(IndexError, match="below 20"):
        K[20]


def test_moments_match_the_explicit_product(rng):
    A, B = rng.standard_normal((9, 3)), rng.standard_normal((2, 4))
    X = np.kron(A, B)
    expected = np.array([np.abs(X).sum(axis=0), (X**2).sum(axis=0), (X.clip(max=0) ** 2).sum(axis=0), X.sum(axis=0)])
    assert_close(np.array(core_of(cgpu.Kronecker(A, B), None)[1]), expected)


@pytest.mark.parametrize("compression", ["countgauss", "gaussian", "power", "qr", None])
def test_anchors_are_the_pairs_of_the_factors_anchors(compression):
    (A, of_A), (B, of_B) = separable(2, 0, (500_000, 5)), separable(3, 1, (60_000, 4))
    result = factorize(cgpu.Kronecker(A, B), compression=compression, seed=0)
    assert set(result.anchors) == {4 * a + b for a in of_A for b in of_B}
    assert result.relative_error < 1e-10 and result.W.shape == (3 * 10**10, 6)
    with pytest.raises(MemoryError, match="1.44 TB"):
        result.W.toarray()


def test_the_error_is_that_of_the_explicit_product(place, rng):
    A = rng.gamma(1, size=(30, 4))
    result = factorize(cgpu.Kronecker(place.put(A), place.put(A)), 7, seed=0, backend=place.backend)
    X = np.kron(A, A)
    assert_close(result.W.toarray(), X[:, result.anchors])
    assert result.relative_error == pytest.approx(np.linalg.norm(X - result.W @ result.H) / np.linalg.norm(X))
