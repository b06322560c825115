"""A route is one way to compute a product. This has the two orders of work, between which every backend chooses."""

from __future__ import annotations

import logging
from typing import NamedTuple

from cgpu._base.generator import Projection
from cgpu._base.matrix import Dense, Matrix
from cgpu._base.notes import LOGGER

from ._costs import Operand, Rates, order_costs


class Route(NamedTuple):
    name: str
    reason: str

    def log(self, operation: str, X: Matrix) -> None:
        if LOGGER.isEnabledFor(logging.DEBUG):
            kind = "dense" if isinstance(X, Dense) else X.layout
            LOGGER.debug("%s, %d x %d %s %s: took the route '%s', as %s", operation, *X.shape, kind, X.dtype, *self)


SCATTER_FIRST = Route("scatter first", "G @ (S @ X) costs less than adding up columns of T")
DIRECT = Route("direct", "adding up columns of T costs less than forming S @ X")


def cheaper_order(T: Projection, X: Matrix, rates: Rates) -> Route:
    direct, through_buckets = order_costs(T, Operand.as_laid_out(X), rates)
    return SCATTER_FIRST if through_buckets < direct else DIRECT
