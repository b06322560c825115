"""The operations that use X twice, against the explicit matrix."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from cgpu._passes import Pass, home_of
from cgpu._passes.quadratic import gram_matrix, normal_product, normal_product_of_part, squared_row_norms


def unsorted_with_repeats(X):
    halves = sp.csr_array(X / 2)
    places = np.concatenate(
        [np.tile(np.arange(low, high)[::-1], 2) for low, high in zip(halves.indptr, halves.indptr[1:], strict=False)]
    )
    return sp.csr_array((halves.data[places], halves.indices[places], 2 * halves.indptr), X.shape)


FORMS = [np.asarray, np.asfortranarray, unsorted_with_repeats, sp.csc_array]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("density", "dtype"), [(0.05, "f8"), (0.9, "f4"), (0, "f8")])
def test_against_the_explicit_matrix(place, form, density, dtype, rng):
    X = (rng.standard_normal((70, 40)) * (rng.random((70, 40)) < density)).astype(dtype)
    b, factor, Y = rng.standard_normal((70, 2)), rng.standard_normal((40, 33)), np.c_[X, np.ones(70)]
    with home_of(place.put(form(X)), place.backend) as home:
        exact = Y[:, :-1].T @ np.c_[X, b]
        np.testing.assert_allclose(gram_matrix(home, home.collect(b), precise=True), exact, atol=1e-12)
        for may_square in (False, True):
            norms = place.get(squared_row_norms(home, factor, may_square))
            np.testing.assert_allclose(norms, np.square(X @ factor).sum(axis=1), atol=1e-11)
        for lanes in (1, 5, 27):
            table = rng.standard_normal((41, lanes))
            weights = rng.random((70, lanes)) * (rng.random((70, 1)) < 0.4)
            plain = place.get(normal_product(home, home.collect(table)))
            np.testing.assert_allclose(plain, Y.T @ (Y @ table), atol=1e-10)
            for own in (weights, weights[:, :1].copy()):
                weighted = home.run(Pass(partial(normal_product_of_part, table=table, weights=home.collect(own))))
                np.testing.assert_allclose(place.get(weighted), Y.T @ (own * (Y @ table)), atol=1e-10)


@pytest.mark.parametrize("density", [0.02, 1])
def test_threads_share_the_work(density, rng):
    X = rng.standard_normal((30_000, 100)) * (rng.random((30_000, 100)) < density)
    table = np.r_[rng.standard_normal((100, 16)), np.zeros((1, 16))]
    for form in (np.asarray, sp.csr_array):
        home = home_of(form(X), "numba")
        np.testing.assert_allclose(gram_matrix(home), X.T @ X, atol=1e-9)
        np.testing.assert_allclose(normal_product(home, table)[:-1], X.T @ (X @ table[:-1]), atol=1e-8)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("index", [-1, 400])
def test_a_bad_index_is_never_followed(backend, index):
    X = sp.csr_array(sp.eye_array(400))
    X.indices[7] = index
    home = home_of(X, backend)
    for attempt in (
        lambda: gram_matrix(home),
        lambda: squared_row_norms(home, np.eye(400), True),
        lambda: normal_product(home, np.ones((401, 1))),
        lambda: normal_product(home, np.ones((401, 9))),
    ):
        with pytest.raises(ValueError, match=str(index)):
            attempt()
