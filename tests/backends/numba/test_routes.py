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
