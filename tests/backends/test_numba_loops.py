"""The edges of the unrolled and pipelined loops. Values are small integers, so S @ X is exact in any order."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from cgpu.backends._numba import buffers, threads
from tests.helpers import assert_close

DTYPES = [np.float32, np.float64]


def with_lengths(lengths, extent, layout, dtype=np.float64, index=np.int32):
    """Rows (CSR) or columns (CSC) of these lengths."""
    rng = np.random.default_rng(0)
    pointers = np.cumsum([0, *lengths]).astype(index)
    arrays = (
        rng.integers(1, 9, pointers[-1]).astype(dtype),
        rng.integers(0, extent, pointers[-1], index),
        pointers,
    )
    X = sp.csr_array(arrays, shape=(len(lengths), extent))
    X.indices, X.indptr = arrays[1:]  # SciPy would narrow them
    return X if layout == "csr" else X.T


def assert_as_reference(S, X):
    assert np.array_equal(S.apply(X, backend="numba"), S.apply(X, backend="numpy"))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_runs_of_every_length(layout, index, dtype):
    X = with_lengths([*range(150), 0, 0, *range(150, 0, -7)], 500, layout, dtype, index)
    assert_as_reference(cgpu.CountSketch(97, X.shape[0], seed=1), X)


def test_columns_that_end_while_the_pipeline_fills():
    for length in range(1, 150):
        assert_as_reference(cgpu.CountSketch(97, 500, seed=1), with_lengths([length], 500, "csc"))


@pytest.mark.parametrize(("n", "index"), [(2**31 - 1, np.int32), (2**62, np.int64)])
def test_buckets_that_the_top_bits_leave_in_doubt(n, index):
    X = with_lengths([50_000], n, "csc", np.float32, index)  # 400 are in doubt
    assert_as_reference(cgpu.CountSketch(2**24 - 3, n, seed=1), X)


def test_an_accumulator_beyond_the_caches():
    assert_as_reference(cgpu.CountSketch(3000, 700, seed=1), with_lengths([0, 3, 40, 17] * 175, 1000, "csr"))


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_bad_index_is_found_wherever_it_is(layout, index):
    X = with_lengths([5, 260, 16, 0, 2], 500, layout, index=index)
    S = cgpu.CountSketch(7, X.shape[0], seed=1)
    for place, bad in itertools.product(range(X.nnz), (-1, 500, np.iinfo(index).min)):
        good, X.indices[place] = X.indices[place], bad
        with pytest.raises(ValueError, match=rf"index {bad} \(stored entry {place}\)"):
            S.apply(X, backend="numba")
        X.indices[place] = good


def test_falling_pointers_are_found_where_two_threads_meet(monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda: 3)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    for place in range(1, 29):
        X = with_lengths([4] * 30, 9, "csr")
        X.indptr[place] += 5
        with pytest.raises(ValueError, match="indptr must rise"):
            cgpu.CountSketch(7, 30, seed=1).apply(X, backend="numba")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(7, 9), (16, 8), (33, 4), (100, 131), (8192 + 19, 13)])
def test_stripes_and_what_is_left_over(shape, dtype, rng):
    X = np.asfortranarray(rng.integers(-9, 9, shape), dtype)
    assert_as_reference(cgpu.CountSketch(31, shape[0], seed=1), X)


@pytest.mark.parametrize("count", [1, 2, 7, 64])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_reused_memory_is_cleared(layout, count, monkeypatch):
    def dirty(allocate, shape, dtype, aligned=buffers._aligned):
        return aligned(
            allocate if allocate is np.zeros else lambda size, byte: np.full(size, 255, byte), shape, dtype
        )

    monkeypatch.setattr(buffers, "_aligned", dirty)
    monkeypatch.setattr(threads, "thread_limit", lambda: count)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    X = with_lengths([0, 0, 300, 0, 100, 0, 0, 1000, 200, 400, 0], 50, layout)
    assert_as_reference(cgpu.CountSketch(11, X.shape[0], seed=1), X)


@pytest.mark.parametrize("dtype", DTYPES)
def test_dense_rows_of_every_width(dtype, rng):
    X = rng.integers(-9, 9, (40, 100)).astype(dtype)
    for d in range(2, 100):
        assert_as_reference(cgpu.CountSketch(7, 40, seed=1), X[:, :d])


@pytest.mark.parametrize("buckets", [1, 2, 97])
@pytest.mark.parametrize("n", [1, 2, 3, 509, 510, 511, 1021])
def test_pairs_of_dense_rows_may_share_a_bucket_or_leave_one_over(n, buckets, rng):
    X = rng.integers(1, 9, (n, 63)).astype(float)
    assert_as_reference(cgpu.CountSketch(buckets, n, seed=1), X)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("lengths", [[0, 0, 1, 0, 2] * 8, [0, 5, 0, 0, 30] * 8, [0, 300, 0, 200]], ids=max)
@pytest.mark.parametrize("few_entries", [0, 2**21])
def test_sketches_of_every_height(layout, lengths, few_entries, monkeypatch):
    monkeypatch.setattr("cgpu.backends._numba._WORK_OF_A_STAGE", few_entries)
    X = with_lengths(lengths, 400, "csr").asformat(layout)
    for m, buckets in itertools.product(range(1, 70), (25, 2**40)):
        T = cgpu.CountGauss(m, len(lengths), buckets, seed=1)
        assert_close(T.apply(X, backend="numba"), T.toarray() @ X)
