"""The cache of entries, and the routes that lean on it. It may change the time of a product and nothing else."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cgpu
from cgpu._base import cache
from cgpu._base.cache import ENTRIES, Cache
from cgpu._inputs import as_matrix
from cgpu.backends._numba import routes, tuning
from tests.helpers import assert_close, dense, random_sparse


@pytest.fixture(autouse=True)
def empty_cache():
    ENTRIES.clear()


INPUTS = {
    "a vector": lambda rng: rng.standard_normal((768, 1), np.float32),
    "dense": lambda rng: rng.standard_normal((9000, 20)),
    "samples": lambda rng: rng.standard_normal((150, 1501), np.float32).T,
    "few entries": lambda rng: random_sparse(3000, 40, 200, "csr"),
    "text": lambda rng: random_sparse(3000, 900, 90_000, "csc"),
    "loose": lambda rng: random_sparse(200, 30_000, 90_000, "coo"),
}


@pytest.mark.parametrize("name", INPUTS)
def test_a_reused_operator_gives_the_same_bits(name, rng):
    X = INPUTS[name](rng)
    n = X.shape[0]
    for T in (
        cgpu.CountGauss(67, n, seed=1),
        cgpu.CountGauss(67, n + 5, 700, 1, nonzeros=3)[:, 5:],
        cgpu.Gaussian(67, n, 1),
    ):
        ENTRIES.clear()
        stored, first = pickle.dumps(T), T @ X
        assert ENTRIES.size == 0
        assert_close(first, T.toarray() @ X)
        assert all(np.array_equal(first, T @ X) for _ in range(2))
        assert ENTRIES.size > 0 and pickle.dumps(T) == stored


def test_operators_that_differ_in_anything_share_no_table(rng):
    X, whole = rng.standard_normal((50, 3)), cgpu.CountGauss(8, 60, seed=1)
    operators = [
        whole[:, :50],
        whole[:, 10:],
        cgpu.CountGauss(8, 50, seed=2),
        cgpu.CountGauss(8, 50, 41, seed=1),
        cgpu.CountGauss(8, 50, seed=1, normalize=False),
        cgpu.CountGauss(8, 50, seed=1, nonzeros=2),
        cgpu.Gaussian(8, 50, seed=1),
        cgpu.Gaussian(8, 60, seed=1)[:, 10:],
    ]
    for T in 3 * operators:
        for form in (X, X.astype(np.float32)):
            assert_close(T @ form, T.toarray() @ form)


def test_threads_that_evict_each_other_get_right_answers_within_the_bound(rng, monkeypatch):
    monkeypatch.setattr(ENTRIES, "limit", 200_000)
    X, operators = rng.standard_normal((300, 2)), [cgpu.CountGauss(32, 300, seed=seed) for seed in range(5)]
    expected = [T.toarray() @ X for T in operators]

    def use(number):
        assert_close(operators[number] @ X, expected[number])
        return ENTRIES.size

    with ThreadPoolExecutor(6) as pool:
        assert 0 < max(pool.map(use, rng.integers(5, size=400))) <= 200_000


def test_what_is_admitted_and_what_goes_first():
    held = Cache(100)

    def recall(key, size=40):
        return held.recall(key, size, size, lambda: [key])

    assert [recall(key) for key in "aabb"] == [None, ["a"], None, ["b"]]
    assert recall("a") is recall("a") and [recall("c"), recall("c")] == [None, ["c"]]
    assert (recall("a"), recall("b"), held.size) == (["a"], None, 80)
    assert recall("huge", 101) is recall("huge", 101) is None


def test_a_large_table_waits_until_its_users_have_drawn_a_share_of_it():
    held = Cache(2**30)
    assert [held.recall("key", 2**26, 2**20, lambda: 1) for _ in range(5)] == [None, None, None, 1, 1]


def test_a_table_is_made_once_and_a_failure_costs_no_room():
    held, started, finish = Cache(100), threading.Event(), threading.Event()

    def fail():
        started.set()
        finish.wait(60)
        raise MemoryError

    held.recall("key", 60, 60, fail)
    with ThreadPoolExecutor(1) as pool:
        making = pool.submit(held.recall, "key", 60, 60, fail)
        started.wait(60)
        assert [held.recall("key", 60, 60, lambda: 1) for _ in range(2)] == [None, None] and held.size == 60
        finish.set()
    assert making.result() is None and held.size == 0


def test_the_bound_comes_from_the_environment(monkeypatch):
    monkeypatch.setenv("CGPU_CACHE_MB", "3")
    assert cache._configured_bytes(256) == 3_000_000
    monkeypatch.setenv("CGPU_CACHE_MB", "1GB")
    with pytest.raises(ValueError, match="CGPU_CACHE_MB must be a whole number"):
        cache._configured_bytes(256)


@pytest.mark.parametrize("dtype", ["f4", "f8", "u1"])
@pytest.mark.parametrize(("count", "n", "buckets"), [(64, 512, 100), (71, 1003, 37), (1301, 307, 500)])
def test_dense_samples_in_blocks(count, n, buckets, dtype, rng, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_SAVED_IN_ALL", 0)
    monkeypatch.setattr(tuning, "SAMPLE_BLOCK_BYTES", 0)
    X, T = (
        rng.integers(0, 99, (count, n + 3)).astype(dtype)[:, 3:],
        cgpu.CountGauss(129, n + 2, buckets, 1)[:, 2:],
    )
    monkeypatch.setattr(tuning, "SKETCH_BYTES_OF_A_HASH", 0)
    assert routes.choose("project", as_matrix(X.T).matrix, T._recipe, False).route.name == "sample blocks"
    assert_close(X @ T.T, X @ T.toarray().T)


@pytest.mark.parametrize("dtype", ["f4", "f8", "u1"])
@pytest.mark.parametrize(("n", "d", "m"), [(3, 2, 512), (2051, 8, 517), (4100, 5, 544)])
def test_a_few_dense_columns(n, d, m, dtype, rng, monkeypatch):
    for name in ("TABLE_BYTES", "SERIAL_PRODUCT", "BLOCK_BYTES"):
        monkeypatch.setattr(tuning, name, 0)
    X, T = rng.integers(0, 99, (d, n + 1)).astype(dtype)[:, 1:], cgpu.Gaussian(m, n, 1)
    first = X @ T.T
    assert np.array_equal(first, X @ T.T) and ENTRIES.size > 0
    assert_close(first, X @ T.toarray().T)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_float64_loses_nothing_to_a_float32_table(layout):
    for count in (300, 300_000):
        X, T = random_sparse(900, 4000, count, layout), cgpu.CountGauss(97, 900, seed=1)
        assert_close(T @ X, T.toarray() @ dense(X))
