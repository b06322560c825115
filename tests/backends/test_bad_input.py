import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from cgpu._inputs import as_matrix
from cgpu._operators.products import cannot_overflow
from tests.helpers import random_sparse
from tests.optional import optional

pd = optional("pandas")

# One takes the route through S @ X, and one adds columns of T directly.
OPERATORS = [cgpu.CountGauss(8, 50, buckets=3, seed=0), cgpu.Gaussian(8, 50, seed=0)]
T = OPERATORS[0]


@pytest.mark.parametrize("T", OPERATORS)
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity"), (complex(0, np.inf), "infinity")])
def test_non_finite_values_are_located(place, T, form, value, word):
    X = np.ones((50, 6), type(value))
    X[31, 4] = value
    with pytest.raises(ValueError, match=f"{word} at row 31, column 4"):
        place.apply(T, form(X))
    with pytest.raises(ValueError, match=f"{word} at row 4, column 31"):
        place.apply(T, form(X.T), axis=1)
    finite = np.isfinite(place.apply(T, form(X), check_finite=False)).all(axis=0)
    assert finite.tolist() == [True, True, True, True, False, True]


def test_overflow_is_told_from_bad_values(place):
    with pytest.raises(ValueError, match="overflow float32; convert it to float64"):
        place.apply(cgpu.Gaussian(8, 50, seed=0, normalize=False), np.full((50, 2), 3e38, np.float32))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 3e38, -3e38])
def test_a_few_entries_vouch_for_a_large_result_only_if_they_are_safe(value):
    T = cgpu.Gaussian(128, 50, seed=0, normalize=False)
    X = sp.csr_array((np.ones(2, np.float32), ([3, 31], [9, 4])), shape=(50, 1000))
    assert cannot_overflow(as_matrix(X).matrix, 128 * 1000)
    X.data[1] = value
    with pytest.raises(ValueError, match="overflow float32" if np.isfinite(value) else "row 31, column 4"):
        T @ X


@pytest.mark.parametrize("T", OPERATORS)
@pytest.mark.parametrize("bad", [-1, 50, 2**31 - 1])
@pytest.mark.parametrize(
    ("layout", "field", "axis"),
    [
        ("csr", "indices", "column"),
        ("csc", "indices", "row"),
        ("coo", "row", "row"),
        ("coo", "col", "column"),
    ],
)
def test_indices_out_of_range(place, T, bad, layout, field, axis):
    X = random_sparse(50, 50, 900, layout)
    getattr(X, field)[600] = bad
    for along in (0, 1):
        with pytest.raises(ValueError, match=rf"{axis} index {bad} \(stored entry 600\) is out of range"):
            place.apply(T, X, axis=along)
    with pytest.raises(ValueError, match="out of range"):
        place.apply(cgpu.CountSketch(50, 70, seed=0).T, X)


@pytest.mark.parametrize("T", OPERATORS)
@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize(("where", "value"), [(0, 1), (0, -4), (20, 10**9), (20, -1), (20, 0), (-1, 901), (-1, 0)])
def test_broken_pointers(place, T, layout, where, value):
    X = random_sparse(50, 50, 900, layout)
    X.indptr[where] = value
    with pytest.raises(ValueError, match="indptr must rise"):
        place.apply(T, X)


def test_buffers_of_unequal_length():
    X = random_sparse(50, 50, 900)
    X.indices = X.indices[:-1]
    with pytest.raises(ValueError, match="899 indices and 900 values"):
        T @ X


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (np.ones((49, 3)), ValueError, r"needs 50 rows, but X has shape \(49, 3\)"),
        (np.ones((3, 50)), ValueError, r"use X @ T.T \(axis=1\)"),
        (np.ones((50, 2, 2)), ValueError, "matrix or a vector"),
        (2.0, ValueError, "matrix or a vector"),
        ([[1, 2], [3]], ValueError, "not rectangular"),
        (None, TypeError, "not NoneType"),
        ("X.npy", TypeError, "cgpu.load"),
        (np.full((50, 2), "1"), TypeError, "not text"),
        (np.array([1.0, "2"] * 25, object), TypeError, r"the text '2' at \(1,\)"),
        (np.zeros(50, "datetime64[s]"), TypeError, "datetime64"),
        (np.ma.masked_equal(np.arange(50), 3), ValueError, r"masked values, the first at \(3,\)"),
    ],
)
def test_wrong_kinds_of_input(X, error, message):
    with pytest.raises(error, match=message):
        T @ X


def test_wrong_kinds_of_columns():
    with pytest.raises(TypeError, match="text"):
        T @ pd.DataFrame({"a": range(50), "id": ["007"] * 50})
    with pytest.raises(ValueError, match="NaN at row 0, column 0"):
        T @ pd.DataFrame({"a": pd.array([None, *range(49)], "Int64")})


def test_a_result_too_large_is_refused_with_its_size():
    with pytest.raises(MemoryError, match="8 x 1000000000000000 float64, needs 64 PB"):
        T @ sp.csr_array((50, 10**15))
    with pytest.raises(MemoryError, match="needs 8 PB"):
        cgpu.CountGauss(1, 10**15).T @ np.ones(1)
    with pytest.raises(MemoryError, match="needs 8 PB"):
        cgpu.CountSketch(1, 10**15).toarray()


def test_unknown_backend(monkeypatch):
    with pytest.raises(ValueError, match="backend must be one of 'numpy', 'numba'"):
        T.apply(np.ones(50), backend="gpu")
    monkeypatch.setenv("CGPU_BACKEND", "gpu")
    with pytest.raises(ValueError, match="CGPU_BACKEND must be one of"):
        T @ np.ones(50)
    assert T.apply(np.ones(50), backend="numpy").shape == (8,)
