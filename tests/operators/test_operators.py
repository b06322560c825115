import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr, svds

import cgpu
from cgpu import CountGauss, CountSketch, Gaussian
from tests.helpers import assert_close


@pytest.fixture(params=[CountGauss, CountSketch, Gaussian])
def T(request):
    return request.param(12, 90, seed=7)


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, sp.csr_array, sp.csc_matrix, sp.coo_array])
def test_every_spelling_of_a_product(T, form, rng):
    X, Y, A = rng.standard_normal((90, 5)), rng.standard_normal((12, 5)), T.toarray()
    assert_close(T @ form(X), A @ X)
    assert_close(form(X.T) @ T.T, X.T @ A.T)
    assert_close(T.T @ form(Y), A.T @ Y)
    assert_close(form(Y.T) @ T, Y.T @ A)


def test_blocks_are_slices(T):
    A = T.toarray()
    np.testing.assert_array_equal(T[:, 10:70][:, 5:-5].toarray(), A[:, 15:65])
    np.testing.assert_array_equal(T[:, 80:200].T.toarray(), A[:, 80:].T)
    assert T[:, 50:20].shape == (12, 0)
    for key in (
        3,
        slice(2),
        (slice(2), slice(None)),
        (slice(None), slice(None, None, 2)),
        (slice(None), [1]),
    ):
        with pytest.raises(IndexError, match="consecutive columns"):
            T[key]


def test_nothing_depends_on_n(T):
    assert type(T)(12, 2**62, seed=7)[:, :90] == T != type(T)(12, 90, seed=8)


def test_countgauss_is_the_product_of_its_factors():
    T = CountGauss(8, 300, seed=1)[:, 20:]
    assert (T.buckets, T.gaussian.shape, T.countsketch.shape) == (40, (8, 40), (40, 280))
    assert_close(T.toarray(), T.gaussian.toarray() @ T.countsketch.toarray())
    assert T.gaussian @ T.countsketch == T
    other = Gaussian(8, 40, seed=2)
    assert_close((other @ T.countsketch) @ np.eye(280), other.toarray() @ T.countsketch.toarray())


def test_normalize_only_scales():
    for kind in (CountGauss, Gaussian):
        assert_close(kind(9, 50, seed=1).toarray() * 3, kind(9, 50, seed=1, normalize=False).toarray())


def test_pickles_are_small_and_reprs_remake_the_operator(T):
    for operator in (T, T[:, 5:60], T.T):
        stored = pickle.dumps(operator)
        assert len(stored) < 1024
        np.testing.assert_array_equal(pickle.loads(stored).toarray(), operator.toarray())
        np.testing.assert_array_equal(eval(repr(operator), vars(cgpu)).toarray(), operator.toarray())


def test_a_pickle_from_the_first_release_opens():
    stored = (
        b"ccgpu._operators\nfrom_description\n((dVkind\nVcountgauss\nsVm\nI8\nsVn\nI20\nsVstart\nI10\n"
        b"sVbuckets\nI40\nsVseed\nI5\nsVnormalize\nI01\nstR."
    )
    assert pickle.loads(stored) == CountGauss(8, 100, seed=5)[:, 10:30]


@pytest.mark.parametrize(
    "make",
    [lambda: None, lambda: np.int32(4), lambda: np.random.default_rng(1), lambda: np.random.RandomState(1)],
)
def test_the_seed_is_an_int_that_remakes_the_operator(make):
    T = CountGauss(4, 9, seed=make())
    assert type(T.seed) is int
    np.testing.assert_array_equal(CountGauss(4, 9, seed=T.seed).toarray(), T.toarray())
    assert (CountGauss(4, 9, seed=make()) == T) == (make() is not None)


def test_use_as_a_linear_operator(T, rng):
    A, x = T.toarray(), rng.standard_normal(90)
    assert isinstance(T, LinearOperator)
    np.testing.assert_allclose(
        lsqr(aslinearoperator(T), A @ x, atol=1e-13, btol=1e-13)[0], np.linalg.pinv(A) @ A @ x, atol=1e-9
    )
    largest = svds(T, 2, v0=np.ones(12), return_singular_vectors=False)
    np.testing.assert_allclose(sorted(largest), np.linalg.svd(A)[1][1::-1])
    assert_close((2 * T + T).matvec(x), 3 * A @ x)
    assert_close(T.H.matmat(A), A.T @ A)


@pytest.mark.parametrize(
    ("kind", "operator"), [("countgauss", CountGauss), ("countsketch", CountSketch), ("gaussian", Gaussian)]
)
def test_sketch(kind, operator, rng):
    X = rng.standard_normal((40, 30))
    assert_close(cgpu.sketch(X, 5, kind=kind, seed=1), operator(5, 40, seed=1).toarray() @ X)
    assert_close(cgpu.sketch(X, 5, 1, kind, seed=1), X @ operator(5, 30, seed=1).toarray().T)
    assert_close(cgpu.sketch(X[0], 5, kind=kind, seed=1), operator(5, 30, seed=1).toarray() @ X[0])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: CountGauss(0, 5), ValueError, "m must be at least 1"),
        (lambda: CountGauss(2.0, 5), TypeError, "m must be an integer"),
        (lambda: CountGauss(True, 5), TypeError, "m must be an integer"),
        (lambda: CountGauss(2, 2**62 + 1), ValueError, "n must be .* at most 2"),
        (lambda: CountGauss(2, 5, buckets=0), ValueError, "buckets must be at least 1"),
        (lambda: CountGauss(2, 5, seed=-1), ValueError, "seed must be at least 0"),
        (lambda: CountGauss(2, 5, seed="1"), TypeError, "seed must be an integer, None"),
        (lambda: Gaussian(2, 5, normalize="no"), TypeError, "True or False"),
        (lambda: CountSketch(2, 5, nonzeros=3), ValueError, "nonzeros must be .* at most 2"),
        (lambda: cgpu.sketch([1], 2, axis=2), ValueError, "axis must be 0"),
        (lambda: cgpu.sketch([1], 2, kind="srht"), ValueError, "kind must be one of"),
        (lambda: cgpu.sketch([1], 2, kind="gaussian", buckets=3), ValueError, "leave it out"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_nonzeros():
    T = CountGauss(8, 300, seed=1, nonzeros=6)[:, 20:]
    assert T.countsketch == CountSketch(40, 300, 6, seed=1)[:, 20:] and T.gaussian @ T.countsketch == T
    assert pickle.loads(pickle.dumps(T)) == T == eval(repr(T)) != CountGauss(8, 300, seed=1)[:, 20:]
    assert_close(cgpu.sketch(np.eye(300), 8, seed=1, nonzeros=6)[:, 20:], T.toarray())
    assert np.count_nonzero(cgpu.sketch(np.eye(30), 8, kind="countsketch", nonzeros=3)) == 90
    with pytest.raises(ValueError, match="at most buckets = 40, not 41"):
        CountGauss(8, 300, nonzeros=41)
    with pytest.raises(ValueError, match="does not apply to kind 'gaussian'"):
        cgpu.sketch(np.eye(3), 2, kind="gaussian", nonzeros=2)


@pytest.mark.parametrize(
    ("shape", "axis", "mend"),
    [((3, 900), 0, "axis=1"), ((900, 3), 1, "axis=0"), ((900, 3), 0, ""), ((3,), 0, "")],
)
def test_enlarging_the_short_axis_gets_a_note(shape, axis, mend, caplog):
    cgpu.sketch(np.ones(shape), 16, axis, seed=0)
    assert bool(caplog.text) == bool(mend) and f"{mend} sketches" in caplog.text + " sketches"
