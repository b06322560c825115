"""The logger says which route a call took, and why."""

import logging

import numpy as np
import pytest

import cgpu
from tests.helpers import random_sparse

TALL = np.ones((60_000, 40))


@pytest.mark.parametrize(
    ("X", "backend", "routes"),
    [
        (TALL, "numba", ["scatter first", "rows", "BLAS"]),
        (np.asfortranarray(TALL), "numba", ["scatter first", "stripes", "BLAS"]),
        (np.ones((200, 60_000)).T, "numba", ["scatter first", "stripes", "BLAS"]),
        (np.ones((5000, 400)).T, "numba", ["direct", "sample blocks"]),
        (TALL[:50], "numba", ["direct", "BLAS"]),
        (random_sparse(60_000, 40, 200_000, "csc"), "numba", ["scatter first", "columns", "BLAS"]),
        (random_sparse(500, 40, 2000), "numba", ["direct", "whole table"]),
        (TALL, "numpy", ["scatter first"]),
    ],
)
def test_routes_are_logged(X, backend, routes, caplog):
    cgpu.sketch(X, 8, seed=0, backend=backend)
    assert not caplog.text
    with caplog.at_level(logging.DEBUG, "cgpu"):
        cgpu.sketch(X, 8, seed=0, backend=backend)
    assert [message.split("'")[1] for message in caplog.messages] == routes
    assert all(len(message.partition(", as ")[2]) > 10 for message in caplog.messages)


@pytest.mark.parametrize("dtype", ["f4", "f8", "u1"])
@pytest.mark.parametrize(("count", "features", "buckets"), [(64, 3, 1), (83, 35, 7), (131, 100, 24), (2003, 1001, 45)])
def test_many_samples_share_their_hashes(rng, caplog, dtype, count, features, buckets):
    X, S = rng.integers(0, 9, (count, features + 2)).astype(dtype)[:, 1:-1], cgpu.CountSketch(buckets, features, seed=0)
    with caplog.at_level(logging.DEBUG, "cgpu"):
        found = S.apply(X, axis=1, backend="numba")
    assert "'samples'" in caplog.text
    np.testing.assert_array_equal(found, X @ S.toarray().T)
