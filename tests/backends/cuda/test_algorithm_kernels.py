"""The kernels that algorithms repeat, each against NumPy on the explicit matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

from cgpu._inputs import as_matrix
from cgpu._passes.dense.descent import descend
from cgpu._passes.products import normal_residual_of
from cgpu._passes.quadratic import gram_matrix_of, normal_product_of, quadratic_forms_of
from cgpu._passes.statistics import moments_of
from cgpu.backends import _cuda, for_many_passes
from tests.helpers import assert_close, launches
from tests.places import PLACES


@pytest.fixture(params=["forward", "reversed", "deterministic"])
def backend(request, reverse_threads):
    from cgpu.backends._cuda.device import DeviceBackend

    if request.param == "reversed":
        reverse_threads()
    return DeviceBackend(request.param == "deterministic")


def put(X):
    return as_matrix(PLACES["cuda"].put(X)).matrix


def ragged(rng, n, d, dtype=np.float64):
    """Empty rows, one of 700 entries and one that ends on a cut. Entries are unsorted and repeated."""
    lengths = rng.poisson(3, n) * (rng.random(n) < 0.9)
    lengths[[0, n // 2]] = 512, 700
    pointers = np.append(0, np.cumsum(lengths)).astype(np.int32)
    columns = rng.integers(d, size=pointers[-1], dtype=np.int32)
    return sp.csr_array((rng.standard_normal(len(columns)).astype(dtype), columns, pointers), shape=(n, d))


def launched(action):
    with launches() as seen:
        result = action()
    return result, " ".join(each.kernel for each in seen)


@pytest.mark.parametrize("width", [1, 2, 3, 7, 20, 40, 64, 70])
def test_products_gather_both_ways(backend, cupy, rng, width):
    X = ragged(rng, 150, 30)
    for layout in (X, X.tocoo()):
        ready = for_many_passes(put(layout))
        for ours, theirs in ((ready, X), (ready.T, X.T)):
            table = rng.standard_normal((theirs.shape[0], width))
            assert_close(backend.multiply(ours, cupy.asarray(table)).get(), theirs.toarray().T @ table)
        assert len(ready.other_layout) == 1


def test_without_room_for_the_other_layout_products_scatter(machine, cupy, rng, monkeypatch):
    from cgpu.backends._cuda.device import DeviceBackend

    ready, table = for_many_passes(put(X := ragged(rng, 900, 30))), cupy.ones((900, 1))
    monkeypatch.setattr(machine, "capacity", machine.used + X.data.nbytes // 2)
    assert_close(DeviceBackend().multiply(ready, table).get()[:, 0], X.sum(axis=0))
    assert ready.other_layout == [None]


def test_the_gram_matrix_and_the_forms_come_from_pairs(backend, cupy, rng):
    X, appended, factor = ragged(rng, 600, 40), rng.standard_normal((600, 2)), rng.standard_normal((40, 37))
    gram, kernels = launched(lambda: gram_matrix_of(backend, put(X), cupy.asarray(appended)))
    assert_close(gram.get(), X.toarray().T @ np.hstack([X.toarray(), appended]))
    assert "gram" in kernels and "expand" not in kernels
    for may_square in (False, True):
        forms = quadratic_forms_of(backend, put(X), cupy.asarray(factor), may_square)
        assert_close(forms.get(), np.square(X.toarray() @ factor).sum(axis=1))


SHAPES = [(700, 1, "C", 1), (300, 33, "C", 3), (300, 33, "F", 8), (41, 700, "C", 2), (50, 290, "F", 1)]


@pytest.mark.parametrize(("n", "d", "order", "width"), [*SHAPES, (1500, 20, "csr", 1), (3000, 20, "csr", 3)])
def test_the_normal_product_and_residual_read_x_once(backend, cupy, rng, n, d, order, width):
    n *= -(-_cuda.multiprocessors() // 8) if order == "csr" else 1  # a smaller X would leave a large GPU idle
    X = ragged(rng, n, d) if order == "csr" else np.asarray(rng.standard_normal((n, d)), order=order)
    Y = np.column_stack([X.toarray() if order == "csr" else X, np.ones(n)])
    table, sides = rng.standard_normal((d + 1, width)), rng.random((n, width))
    for given, weights, b in ((cupy.asarray(sides), sides, sides), (None, 1, 0)):
        product, kernels = launched(lambda w=given: normal_product_of(backend, put(X), cupy.asarray(table), w))
        assert_close(product.get(), Y.T @ (weights * (Y @ table)))
        assert ("normal_" in kernels) != backend.deterministic
        gradient, squared_norms = normal_residual_of(backend, put(X), cupy.asarray(table[:-1]), given)
        assert_close(gradient.get(), Y[:, :-1].T @ (residual := b - Y[:, :-1] @ table[:-1]))
        assert_close(squared_norms.get(), np.square(residual).sum(axis=0))


@pytest.mark.parametrize("form", ["C", "F", "narrow", "csr", "csc", "wide"])
def test_moments(backend, rng, form):
    X = ragged(rng, 600, 700 if form == "wide" else 3 if form == "narrow" else 35)
    dense = X.toarray()
    given = {"C": dense, "narrow": dense, "F": np.asfortranarray(dense), "csc": X.tocsc()}.get(form, X)
    expected = [term.sum(axis=0) for term in (np.abs(dense), dense**2, np.minimum(dense, 0) ** 2, dense)]
    assert_close(moments_of(backend, put(given)).get(), np.array(expected))


@pytest.mark.parametrize(("k", "order"), [(1, "C"), (8, "F"), (13, "C"), (60, "C")])
def test_descent_is_one_launch_for_any_k(backend, cupy, rng, k, order):
    basis, factor, products = rng.random((2 * k, k)), rng.random((37, k)), k * rng.random((37, k))
    basis[:, 1:2] = 0  # a variable that the objective does not depend on stays as it is
    gram, ours = basis.T @ basis, cupy.asarray(factor, order=order)
    _, kernels = launched(lambda: descend(backend, ours, cupy.asarray(products), cupy.asarray(gram), 2))
    for j in 2 * np.flatnonzero(np.diagonal(gram)).tolist():
        factor[:, j] = np.maximum(factor[:, j] + (products[:, j] - factor @ gram[j]) / gram[j, j], 0)
    assert_close(ours.get(), factor)
    assert len(kernels.split()) == 1


def test_deterministic_sums_do_not_depend_on_the_order_or_the_grid(machine, cupy, rng, monkeypatch):
    from cgpu.backends._cuda import tuning
    from cgpu.backends._cuda.device import DeviceBackend

    def bits():
        backend, ready = DeviceBackend(True), for_many_passes(put(X))
        results = (
            gram_matrix_of(backend, ready, table),
            moments_of(backend, ready),
            moments_of(backend, put(X.toarray())),
        )
        results += backend.multiply(ready, table), normal_product_of(backend, ready, table[:41], None)
        return [result.get().tobytes() for result in results]

    X, table = ragged(rng, 900, 40), cupy.asarray(rng.standard_normal((900, 2)))
    first = bits()
    monkeypatch.setattr(machine, "reverse", True)
    monkeypatch.setattr(tuning, "BLOCKS_PER_MULTIPROCESSOR", 1)
    assert bits() == first


@pytest.mark.parametrize("fault", ["index", "negative index", "falling pointer", "pointer past the end"])
def test_bad_indices_give_nan_and_are_not_followed(backend, cupy, rng, fault):
    X = ragged(rng, 1500, 40)
    array, value = {"index": (X.indices, 40), "negative index": (X.indices, -(10**9))}.get(fault, (X.indptr, 0))
    array[9] = 10**9 if "past" in fault else value
    gram, forms = (
        gram_matrix_of(backend, put(X), cupy.ones((1500, 0))),
        quadratic_forms_of(backend, put(X), cupy.eye(40), True),
    )
    assert all(
        np.isnan(each.get()).any()
        for each in (gram, forms, normal_product_of(backend, put(X), cupy.ones((41, 1)), None))
    )
