"""A route is one way to compute a product. This has the two orders of work, between which every backend chooses."""

from __future__ import annotations

import logging
from typing import NamedTuple

from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix
from cgpu._base.notes import LOGGER

# Costs in units of one multiply-add of a dense float64 product.
_NORMAL_COST = 16  # making one entry of G
_CELL_COST = 40  # clearing, filling and reading one cell of S @ X
_COPY_COST = 10  # BLAS's copy of one entry of a C-ordered X, which scattering it does not need
_ENTRY_COST = 40  # staging one nonzero for the fused product, beyond what scattering it takes
_LAYER_COST = 12  # adding one float64 to one more bucket


class Route(NamedTuple):
    name: str
    reason: str

    def log(self, operation: str, X: Matrix) -> None:
        if LOGGER.isEnabledFor(logging.DEBUG):
            kind = "dense" if isinstance(X, Dense) else X.layout
            LOGGER.debug("%s, %d x %d %s %s: took the route '%s', as %s", operation, *X.shape, kind, X.dtype, *self)


SCATTER_FIRST = Route("scatter first", "G @ (S @ X) costs less than adding up columns of T")
DIRECT = Route("direct", "adding up columns of T costs less than forming S @ X")


def _columns_cost(S: Hashing, count: int, sparse_penalty: float) -> float:
    """Of making one row of `count` columns of `G @ S`."""
    adding_up = count * S.layers * sparse_penalty if S.layers > 1 else 0
    return min(S.buckets, count * S.layers) * _NORMAL_COST + adding_up


def cheaper_order(T: Projection, X: Matrix, sparse_penalty: float) -> Route:
    """`sparse_penalty` is the cost of a multiply-add in a sparse product."""
    if not (S := T.hashing):
        return DIRECT
    (n, d), m, stored = X.shape, T.rows, X.values.size
    if isinstance(X, Dense):
        size, copy = X.dtype.itemsize / 8, _COPY_COST * X.row_major
        scattering = stored * (S.layers - 1) * _LAYER_COST * size
        direct = m * max(n * _NORMAL_COST, _columns_cost(S, n, sparse_penalty)) + stored * (m * size + copy)
    else:
        size, scattering = 1, stored * (S.layers - 1) * _ENTRY_COST
        direct = m * _columns_cost(S, min(n, stored), sparse_penalty) + stored * (m * sparse_penalty + _ENTRY_COST)
    through_buckets = scattering + S.buckets * (m * _NORMAL_COST + d * (m * size + _CELL_COST))
    return SCATTER_FIRST if through_buckets < direct else DIRECT
