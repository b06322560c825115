"""The one pass of an NMF iteration: from the features' factor to the samples' factor, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from cgpu._base.matrix import Matrix
from cgpu._base.types import Array
from cgpu.backends._protocol import Backend

from .fusion import fused
from .ratios import ratio_product

Result = TypeVar("Result")


@fused("round trip")
def _round_trip(
    backend: Backend, X: Matrix, table: Array, update: Callable[[slice, Array], tuple[Array, Any]], U: Array | None,
    with_logs: bool,
) -> tuple[Array, list[Any]]:  # fmt: skip
    products = backend.multiply(X.T, table) if U is None else ratio_product(backend, X, U, table, with_logs)
    new, result = update(slice(0, X.shape[0]), products)
    del products
    return backend.multiply(X, new) if U is None else ratio_product(backend, X.T, table, new, False), [result]


def round_trip(
    backend: Backend, X: Matrix, table: Array, update: Callable[[slice, Array], tuple[Array, Result]],
    U: Array | None = None, *, with_logs: bool = False,
) -> tuple[Array, list[Result]]:  # fmt: skip
    """Multiply X by the table, let `update` turn the products into a new factor, and multiply `X.T` by that.

    `update(rows, products)` is called for blocks of rows, maybe from several threads. It returns the factor's new rows
    and a result of its own. This returns the second product, and those results in the order of their rows.

    With U, both products are a `ratio_product`: the first is by U and the table, and the second by the new factor.
    """
    if X.values.size:
        return _round_trip(backend, X, table, update, U, with_logs)
    no_products = backend.xp.zeros((X.shape[0], table.shape[1] + with_logs), table.dtype)
    return backend.xp.zeros(table.shape, table.dtype), [update(slice(0, X.shape[0]), no_products)[1]]
