"""The edges of the unrolled and pipelined loops. Values are small integers, so S @ X is exact in any order."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from cgpu._base.cache import ENTRIES
from cgpu._inputs import as_matrix
from cgpu._passes.quadratic import normal_product_of
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime import buffers, threads
from tests.helpers import assert_close, backend_named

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
    monkeypatch.setattr(tuning, "WORK_PER_THREAD", 1)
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


@pytest.fixture
def dirty_memory(monkeypatch):
    def dirty(allocate, shape, dtype, aligned=buffers._aligned):
        return aligned(allocate if allocate is np.zeros else lambda size, byte: np.full(size, 255, byte), shape, dtype)

    monkeypatch.setattr(buffers, "_aligned", dirty)


@pytest.mark.parametrize("count", [1, 2, 7, 64])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_reused_memory_is_cleared(layout, count, dirty_memory, monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda: count)
    monkeypatch.setattr(tuning, "WORK_PER_THREAD", 1)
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
@pytest.mark.parametrize("stage", [0, 2**23])
def test_sketches_of_every_height(layout, lengths, stage, monkeypatch):
    monkeypatch.setattr(tuning, "WORK_OF_A_STAGE", stage)
    X = with_lengths(lengths, 400, "csr").asformat(layout)
    for m, buckets in itertools.product(range(1, 70), (25, 2**40)):
        T = cgpu.CountGauss(m, len(lengths), buckets, seed=1)
        assert_close(T.apply(X, backend="numba"), T.toarray() @ X)


@pytest.fixture
def short_batches(dirty_memory, monkeypatch):
    """Every seam of the gather kernels falls inside a small matrix, and unwritten cells show."""
    small = {"WORK_PER_THREAD": 1, "FEWEST_TO_STAGE": 5, "SHORT_BATCH": 7, "BLOCK_BYTES": 0, "READS_OF_A_STRIP": 1}
    small |= {"READS_TO_COPY": 1, "SHORT_CHUNK": 5, "USUAL_CHUNK": 35, "LONG_CHUNK": 50}
    for name, value in small.items():
        monkeypatch.setattr(tuning, name, value)


SEAMS = [0, 0, 7, 0, 0, 14, 1, 6, 0, 100, *[0] * 70, 3, *[0] * 32, 250, 4, 0, 0]


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("stored", ["f8", "i2"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_product_with_a_table_is_exact_across_its_seams(layout, stored, count, short_batches, monkeypatch, rng):
    monkeypatch.setattr(threads, "thread_limit", lambda: count)
    X = with_lengths(SEAMS, 20, "csr" if layout == "coo" else layout, stored).asformat(layout)
    matrix = as_matrix(X).matrix
    for width in (3, 32, 33, 100):
        table = rng.integers(-9, 9, (X.shape[0], width)).astype(float)
        assert np.array_equal(backend_named("numba", matrix).multiply(matrix, table), X.toarray().T @ table)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_tiles_and_a_cached_table_give_the_same_bits_across_their_seams(layout, short_batches, monkeypatch, rng):
    monkeypatch.setattr(tuning, "TILE_BYTES", 0)
    monkeypatch.setattr(tuning, "TABLE_BYTES", 0)
    X = with_lengths(SEAMS, 90, "csr" if layout == "coo" else layout).asformat(layout)
    X.data = rng.standard_normal(X.nnz)
    for m, buckets in itertools.product((3, 33, 100, 132), (25, 2**40)):
        ENTRIES.clear()
        T = cgpu.CountGauss(m, X.shape[0], buckets, seed=1)
        first, second = (T.apply(X, backend="numba") for _ in range(2))
        assert_close(first, T.toarray() @ X)
        assert ENTRIES.size > 0 and np.array_equal(first, second)


@pytest.mark.parametrize("bad", [-1, 90])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_a_cached_table_is_never_read_at_a_bad_index(layout, bad, short_batches):
    X = with_lengths(SEAMS, 90, "csr" if layout == "coo" else layout).asformat(layout)
    T, indices = cgpu.CountGauss(3, X.shape[0], 25, seed=1), X.col if layout == "coo" else X.indices
    for place in range(0, X.nnz, 16):
        indices[place], good = bad, indices[place]
        with pytest.raises(ValueError, match="rebuild the matrix"):
            T.apply(X, backend="numba")
        indices[place] = good


def test_long_columns_are_summed_in_pieces():
    lengths = [3, 0, 2**19 + 5, 2**17 + 1, 0, 2**18, 9]
    X = with_lengths(lengths, 2**18, "csc", np.float32)
    X.data[:] = 129  # one running sum would pass 2^24, and round from there on
    matrix = as_matrix(X).matrix
    sums = backend_named("numba", matrix).multiply(matrix, np.ones((2**18, 3), np.float32))
    np.testing.assert_allclose(sums, np.outer(lengths, [129] * 3), rtol=2e-4)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("share", [None, 0, 0.01, 0.6])
def test_one_vector_through_dense_rows_of_which_some_count(share, dtype, rng):
    X, table = (
        rng.integers(-2, 3, (2500, 140)).astype(dtype)[:, 3:],
        rng.integers(-2, 3, (138, 1)).astype(dtype),
    )
    weights = None if share is None else (2 * (rng.random((2500, 1)) < share)).astype(dtype)
    matrix, Y = as_matrix(X).matrix, np.hstack([X, np.ones((2500, 1))])
    expected = Y.T @ ((1 if weights is None else weights) * (Y @ table))
    assert np.array_equal(normal_product_of(backend_named("numba", matrix), matrix, table, weights), expected)


@pytest.mark.parametrize(("examples", "terms", "height", "width"), [(4, 1, 1, 9), (11, 5, 701, 303), (16, 64, 37, 22)])
def test_outer_products_are_scattered_without_being_formed(rng, examples, terms, height, width):
    left, right = (rng.standard_normal((examples, terms, count), np.float32) for count in (height, width))
    S = cgpu.CountSketch(7, 10**9, seed=0)[:, 1000 : 1000 + height * width]
    expected = (left.mT.astype(float) @ right).reshape(examples, -1) @ S.toarray().T
    found = cgpu.backends.scatter_outer_products(S._recipe, left, right, cgpu.backends.Execution("numba"))
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
