"""Each kernel's paths against the explicit matrix: aligned or not, tiled or not, at odd sizes."""

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from cgpu._inputs import as_matrix
from cgpu.backends._cuda import tuning
from tests.helpers import assert_close, backend_named, launches, random_sparse
from tests.optional import optional
from tests.places import PLACES

ml_dtypes = optional("ml_dtypes")

put = PLACES["cuda"].put


@pytest.fixture(autouse=True, params=[False, True], ids=["forward", "reverse"])
def either_order(request, reverse_threads):
    if request.param:
        reverse_threads()


def shifted(cupy, array, offset):
    """A contiguous copy that starts `offset` elements into an allocation, and ends with it."""
    memory = cupy.asarray(np.concatenate([np.zeros(offset, array.dtype), array.ravel("K")]))
    return memory[offset:].reshape(array.shape, order="F" if np.isfortran(array) else "C")


@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["float32", "float64", "float16", "bfloat16"])
def test_dense(cupy, rng, dtype, order, offset):
    dtype = getattr(ml_dtypes if dtype == "bfloat16" else np, dtype)
    shapes = [(1048, 8, 5), (136, 264, 70), (2056, 16, 500)]
    if dtype is np.float32:
        shapes += [(1031, 3, 9), (1500, 1, 9), (4104, 6, 1000), (3, 131, 4), (8, 2, 3)]
    for n, d, buckets in shapes:
        X, S = (
            np.asarray(rng.standard_normal((n, d)).astype(dtype), order=order),
            cgpu.CountSketch(buckets, n, 1 + (buckets == 9), 0),
        )
        result = (S @ shifted(cupy, X, offset)).get()
        assert result.dtype == (np.float64 if dtype is np.float64 else np.float32)
        assert_close(result, S.toarray() @ X.astype(float))


def test_bfloat16_in_every_product(cupy, rng):
    X = rng.standard_normal((40, 9)).astype(ml_dtypes.bfloat16)
    for T in (
        cgpu.CountGauss(4, 40, 5, seed=0),
        cgpu.Gaussian(5, 40, seed=0),
        cgpu.CountSketch(40, 70, seed=0).T,
    ):
        expected = T.toarray() @ X.astype(float)
        assert_close((T @ cupy.asarray(X)).get(), expected)
        for backend in ("numpy", "numba", "cuda"):
            assert_close(T.apply(X, backend=backend), expected)
    X[7, 2] = np.nan
    with pytest.raises(ValueError, match="NaN at row 7, column 2"):
        T @ cupy.asarray(X)


def uneven(layout):
    """Runs of empty lines longer than a window, lines longer than a batch, and many short ones."""
    rng = np.random.default_rng(0)
    lengths = np.concatenate([np.zeros(700), [4500, 0, 1024, 1], rng.integers(0, 4, 900), [2100], np.zeros(300)])
    pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    entries = rng.standard_normal(pointers[-1], np.float32), rng.integers(0, 37, pointers[-1], np.int32)
    X = sp.csr_array((*entries, pointers), shape=(len(lengths), 37))
    return {"csr": X, "csc": X.T, "coo": X.tocoo()}[layout]


@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse(cupy, monkeypatch, rng, layout, offset):
    monkeypatch.setattr(tuning, "SHORTEST_SPAN", 4096)
    host = uneven(layout)
    X, plain = put(host), host.toarray().astype(float)
    X.data = shifted(cupy, host.data, offset)
    for buckets in (1, 300):
        S = cgpu.CountSketch(buckets, len(plain), seed=0)
        assert_close((S @ X).get(), S.toarray() @ plain)
    matrix = as_matrix(X).matrix
    for width in (1, 3, 24, 260):
        table = rng.standard_normal((len(plain), width), np.float32)
        assert_close(backend_named("cuda", matrix).multiply(matrix, cupy.asarray(table)).get(), plain.T @ table)


def test_long_columns_through_a_tile(cupy):
    X, S = random_sparse(900, 7, 40_000, "csc", np.float32), cgpu.CountSketch(11, 900, seed=0)
    assert_close((S @ put(X)).get(), S.toarray() @ X.toarray())


@pytest.mark.parametrize("dtype", ["f4", "f2"])
def test_cublas_reads_views_and_blocks(cupy, monkeypatch, rng, dtype):
    monkeypatch.setattr(tuning, "WORKSPACE_CELLS", 200)
    whole = rng.standard_normal((70, 50)).astype(dtype)
    for X in (whole, whole[3:, 5:-1], whole.T[1:], whole[::2, ::3], whole[::-1], whole[:1], whole[:, :1]):
        for T in (cgpu.Gaussian(7, len(X), seed=0), cgpu.CountGauss(3, len(X), 4, seed=0)):
            assert_close((T @ put(X)).get(), T.toarray() @ X.astype(float))


@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("position", [0, 2047, 9000, 9002])
def test_the_finite_check_sees_every_value(cupy, position, offset):
    values, backend = np.ones(9003, np.float32), cgpu.backends._cuda.create(False, False)
    assert backend.all_finite(shifted(cupy, values, offset))
    values[position] = np.inf
    with launches() as seen:
        assert not backend.all_finite(shifted(cupy, values, offset))
    assert seen[0].blocks > 1
