"""The fused operations of NMF, each against its formula on the explicit matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

from bench.general_nmf import planted_counts
from cgpu._passes import Pass, home_of, run_algorithm
from cgpu._passes.dense.interior_point import newton_steps
from cgpu._passes.entries import fitted_entries, row_grams
from cgpu._passes.fusion import OPERATIONS
from cgpu._passes.ratios import ratio_product
from cgpu._passes.round_trip import round_trip
from cgpu._passes.statistics import moments
from cgpu.backends._numba import routes, tuning
from tests.helpers import random_sparse
from tests.places import PLACES

COUNTS = planted_counts(0, 4, (40, 60)).toarray() * (np.arange(40) % 7 > 0)[:, None]
NUMBA = PLACES["numba"]


def on_the_part(place, X, function, *arrays):
    """The function of the part's backend and matrix, and of the arrays in its memory."""
    with home_of(place.put(X), place.backend) as home:
        return home.run(Pass(lambda part: function(part.backend, part.matrix, *map(part.put, arrays))))


def factors(rng, shape, k, dtype):
    return [(0.1 + rng.random((length, k))).astype(dtype) for length in shape]


def test_every_kernel_belongs_to_an_operation(cupy):
    import cgpu.estimators  # noqa: F401  (which declares the rest of them)
    from cgpu.backends._cuda.fused import KERNELS

    assert {*KERNELS, *routes.CHOICES} - {"sketch", "scatter", "project", "multiply"} == set(OPERATIONS)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize(("k", "dtype"), [(3, "f4"), (20, "f4"), (37, "f8"), (70, "f8")])
def test_the_ratio_product(place, rng, form, k, dtype):
    X, (U, V) = COUNTS.astype(dtype), factors(rng, COUNTS.shape, k, dtype)
    found = place.get(on_the_part(place, form(X), lambda *given: ratio_product(*given, True), U, V))
    np.testing.assert_allclose(found[:, :k], X / (U @ V.T) @ V, rtol=1e-4)
    logs = (X * np.log(U @ V.T)).sum(axis=1)
    np.testing.assert_allclose(
        *((each.sum() if form is sp.csc_array else each) for each in (found[:, k], logs)), 1e-4, 1e-3
    )


def test_the_ratio_product_of_long_rows(place, rng):
    X = sp.csr_array(rng.random((5, 700)) * (rng.random((5, 700)) < [[1], [0], [0.4], [0.01], [0.8]]))
    U, V = factors(rng, X.shape, 6, "f8")
    found, X = place.get(on_the_part(place, X, lambda *given: ratio_product(*given, True), U, V)), X.toarray()
    np.testing.assert_allclose(found, np.column_stack([X / (U @ V.T) @ V, (X * np.log(U @ V.T)).sum(axis=1)]))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("k", [1, 4, 7, 8, 9, 12, 16, 20])
def test_the_ratio_product_for_any_width_and_length_of_row(rng, k, dtype):
    X = np.tril(rng.integers(1, 9, (40, 39)), -1).astype(dtype)
    # Their products span nearly the whole range in which the logarithm must hold.
    U, V = ((rng.random((length, k)) * 10.0 ** rng.uniform(-8, 8, (length, 1))).astype(dtype) for length in X.shape)
    found, plain = (on_the_part(NUMBA, sp.csr_array(X), ratio_product_with(logs), U, V) for logs in (True, False))
    fitted, tolerance = U.astype(float) @ V.T, 30 * np.finfo(dtype).eps
    np.testing.assert_allclose(found[:, :k], X / fitted @ V, rtol=tolerance)
    terms = X * np.log(fitted)
    assert (np.abs(found[:, k] - terms.sum(axis=1)) <= tolerance * (X + np.abs(terms)).sum(axis=1)).all()
    assert np.array_equal(plain, found[:, :k])


def ratio_product_with(logs):
    return lambda *given: ratio_product(*given, logs)


@pytest.mark.parametrize("column", [-1, 60, 2**31 - 1])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_no_bad_index_is_followed(column, layout):
    X = sp.csr_array(COUNTS).asformat(layout)
    X.indices[-3] = column
    with pytest.raises(ValueError, match="^$|index"):
        on_the_part(NUMBA, X, ratio_product_with(False), np.ones((40, 8)), np.ones((60, 8)))


def check_round_trip(place, rng, X, k, dtype, divides):
    U, V = factors(rng, X.shape, k, dtype)

    def trip(backend, matrix, U, V):
        def update(rows, products):
            return products[:, :k] + U[rows], (rows.start, products[:, k:])

        return round_trip(backend, matrix, V, update, U if divides else None, with_logs=divides)

    sums, blocks = on_the_part(place, X, trip, U, V)
    X = X.toarray() if sp.issparse(X) else X
    new = (X / (U @ V.T) if divides else X) @ V + U
    assert sums.dtype == dtype and [top for top, _ in blocks] == sorted({top for top, _ in blocks})
    np.testing.assert_allclose(
        place.get(sums), (X / (new @ V.T) if divides else X).T @ new, rtol=1e3 * np.finfo(dtype).eps
    )
    logs = sum(place.get(each).sum() for _, each in blocks)
    assert logs == pytest.approx(divides * (X * np.log(U @ V.T)).sum(), rel=1e-4)
    return len(blocks)


@pytest.mark.parametrize("divides", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
def test_a_round_trip(place, rng, form, divides):
    check_round_trip(place, rng, form(COUNTS), 5, "f8", divides)


@pytest.mark.parametrize("divides", [False, True])
@pytest.mark.parametrize(("stored", "dtype", "k"), [("f8", "f4", 12), ("i8", "f4", 8), ("f4", "f8", 5)])
@pytest.mark.parametrize("is_dense", [False, True])
def test_a_round_trip_in_blocks_on_threads(monkeypatch, rng, is_dense, stored, dtype, k, divides):
    for name, value in (("ENTRIES_OF_A_BLOCK", 1000), ("WORK_PER_THREAD", 100), ("LONGEST_SUM", 90)):
        monkeypatch.setattr(tuning, name, value)
    X = random_sparse(400, 60, 9000)  # with repeated entries
    X.data = np.ceil(5 * np.abs(X.data)).astype(stored)
    assert check_round_trip(NUMBA, rng, X.toarray() if is_dense else X, k, dtype, divides) > 6


@pytest.mark.parametrize("k", [1, 5, 8, 13])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_each_rows_gram_matrix_and_newton_step(place, rng, form, k):
    (U, V), is_wanted = factors(rng, COUNTS.shape, k, "f8"), np.arange(40) % 5 > 0
    V[7] = 0  # its entries have no fitted value, and are left out
    diagonal, right, point = rng.random((3, k, 40))

    def solve(backend, X, U, V, is_wanted, *vectors):
        grams = row_grams(backend, X, V, U, is_wanted)
        return row_grams(backend, X, V, None, is_wanted), grams, *newton_steps(backend, grams, *vectors, is_wanted)

    found = on_the_part(place, form(COUNTS), solve, U, V, is_wanted, diagonal, right, point)
    plain, grams, steps, decrements = map(place.get, found)
    for i in np.flatnonzero(is_wanted):
        G = V.T * (COUNTS[i] / np.maximum(V @ U[i], 1e-9) ** 2) @ V
        np.testing.assert_allclose([plain[i], grams[i]], [(V.T * COUNTS[i] @ V).ravel(), G.ravel()])
        side = right[:, i] + G @ point[:, i]
        np.testing.assert_allclose(steps[:, i], np.linalg.solve(G + np.diag(diagonal[:, i]), side))
        assert decrements[i] == pytest.approx(side @ steps[:, i])
    assert not steps[:, ~is_wanted].any()


def test_fitted_entries(place, rng):
    U, V = factors(rng, COUNTS.shape, 7, "f4")
    found = on_the_part(place, sp.csr_array(COUNTS), fitted_entries, U, V)
    np.testing.assert_allclose(place.get(found), (U @ V.T)[COUNTS > 0], rtol=1e-5)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("has_repeats", [False, True])
@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_sparse_moments_in_pieces_and_by_the_kernel(monkeypatch, layout, has_repeats, backend):
    for name, value in (("LEAST_COMPILED_MOMENTS", 0), ("WORK_PER_THREAD", 100)):
        monkeypatch.setattr(tuning, name, value)
    monkeypatch.setattr("cgpu._passes.statistics._ENTRIES_AT_ONCE", 300)
    X = random_sparse(300, 50, 2000, layout)
    if not has_repeats:
        X.sum_duplicates()
    found, A = run_algorithm(moments, home_of(X, backend), ""), X.toarray()
    np.testing.assert_allclose(
        found, [term.sum(axis=0) for term in (abs(A), A * A, np.minimum(A, 0) ** 2, A)], atol=1e-12
    )
