import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

import cgpu
from bench.cases import corpus
from bench.synthetic import separable
from cgpu.estimators import SeparableNMF
from cgpu.nmf import factorize


def not_separable(rng, shape=(60, 50), k=3):
    W, H = (rng.random(size) * (rng.random(size) < 0.6) for size in ((shape[0], k), (k, shape[1])))
    return W @ H + 0.3 * rng.random(shape)


def peer_error(X, k, **options):
    size = np.sqrt((X * X).sum())
    return NMF(k, random_state=0, **options).fit(X).reconstruction_err_ / size


@pytest.mark.parametrize(("form", "dtype"), [(np.asarray, "f8"), (sp.csc_array, "f4")])
@pytest.mark.slow
def test_every_backend(place, form, dtype, rng):
    X = not_separable(rng).astype(dtype)
    result = factorize(place.put(form(X)), 3, seed=0, backend=place.backend, refine=True)
    W, H = place.get(result.W), place.get(result.H)
    assert W.dtype == H.dtype == dtype and min(W.min(), H.min()) >= 0 and result.converged and result.sweeps > 1
    assert result.relative_error == pytest.approx(np.linalg.norm(X - W @ H) / np.linalg.norm(X), rel=1e-4)
    assert result.relative_error < 1.002 * peer_error(X, 3, max_iter=2000)


@pytest.mark.parametrize("selection", ["auto", "votes", "xray", "smooth"])
@pytest.mark.parametrize("sum_to_one", [False, True])
@pytest.mark.parametrize(("scale", "dtype"), [(1, "f8"), (1e100, "f8"), (1e-25, "f4"), (1e25, "f4")])
def test_refining_improves_any_start_at_any_scale(selection, sum_to_one, scale, dtype, rng):
    X = (scale * not_separable(rng)).astype(dtype)
    plain, better = (
        factorize(X, 3, selection, seed=0, refine=refine, sum_to_one=sum_to_one) for refine in (False, True)
    )
    assert better.relative_error < 0.9 * plain.relative_error and (plain.sweeps, plain.converged) == (0, True)
    assert np.allclose(better.H.sum(axis=0), 1) == np.allclose(plain.H.sum(axis=0), 1) == sum_to_one


def test_an_exact_fit_stays_exact():
    X, anchors = separable(4, 0, (40, 30))
    result = factorize(X, 4, seed=0, refine=True)
    assert set(result.anchors) == anchors and result.relative_error < 1e-10 and result.converged


def test_the_limit_of_sweeps_is_reported(rng):
    with pytest.warns(ConvergenceWarning, match="iterations 2 reached"):
        result = factorize(not_separable(rng), 3, seed=0, refine=True, max_iter=2)
    assert (result.sweeps, result.converged) == (2, False)


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_transform_agrees_with_fit_transform(sum_to_one, rng):
    X, model = not_separable(rng), SeparableNMF(3, refine=True, sum_to_one=sum_to_one, random_state=0)
    np.testing.assert_allclose(model.fit_transform(X), model.transform(X), atol=1e-10)


def test_a_kronecker_product(rng):
    A, B = rng.random((9, 3)), rng.random((8, 3))
    for options in ({"refine": True}, {"sum_to_one": True}):
        result, X = factorize(cgpu.Kronecker(A, B), 4, seed=0, **options), np.kron(A, B)
        assert result.relative_error == pytest.approx(np.linalg.norm(X - result.W @ result.H) / np.linalg.norm(X))


@pytest.mark.parametrize("name", ["k1b", "classic3"])
def test_real_text_is_level_with_scikit_learn(data, name):
    X = corpus(name)[0]
    assert SeparableNMF(20, refine=True, random_state=0).fit(X).relative_error_ < 1.002 * peer_error(X, 20)
