"""The passes of the Kullback-Leibler loss. They form the product of the factors only where X is not zero."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cgpu._base.matrix import Matrix, Sparse, spans
from cgpu._base.types import Array
from cgpu.backends import without_repeats

from .dense.formulas import joined, total
from .home import Home, Part, Pass, Rows
from .rows import by_rows, dense_rows

_AT_ONCE = 2**22
COST_IN_PRODUCTS = 8  # on the numpy backend


def ratio_products(X: Home, pairs: Sequence[tuple[Array, Array]], *, with_logs: bool) -> Array:
    """`Backend.ratio_product` of each pair of factors, side by side. One pass serves them all."""
    lefts, rights = zip(*pairs, strict=True)
    count, dtype, width = len(pairs), lefts[0].dtype, sum(U.shape[1] + with_logs for U in lefts)

    def step(part: Part, *factors: Array) -> Array:
        def products(matrix: Matrix) -> Array:
            matrix, own_pairs = by_rows(part, matrix), zip(factors[:count], factors[count:], strict=True)
            each = [part.backend.ratio_product(matrix, U, V, with_logs) for U, V in own_pairs]
            return each[0] if count == 1 else joined(each, axis=1)

        return part.unchecked(products, (part.matrix.shape[0], width), dtype)

    return X.run(Pass(step, Rows(0, width, dtype, "memory"), vectors=COST_IN_PRODUCTS * width), lefts, rights)


def entropy_term(X: Home) -> float:
    """The sum of x·log(x) − x over X: the part of the loss that no factor changes."""

    def of_values(values: Array) -> float:
        return total(lambda x, logs: x * logs - x, values, np.log(np.maximum(values, np.finfo(float).tiny)))

    def step(part: Part) -> float:
        if not isinstance(part.matrix, Sparse):
            return sum(of_values(block) for _, block in dense_rows(part))
        matrix = without_repeats(part.matrix)
        values = matrix.values[: matrix.used]
        return sum(of_values(values[slice(*span)].astype(np.float64)) for span in spans(len(values), _AT_ONCE))

    return X.run(Pass(step, needs="cells"))
