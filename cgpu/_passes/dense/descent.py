"""Coordinate descent on the rows of a factor, starting from a point that is extrapolated along its last step.

Each row x moves towards the least ½xᵀ·gram·x − pᵀx with x ≥ 0, for its row p of the products.
"""

from __future__ import annotations

import numpy as np

from cgpu._base.types import Array
from cgpu._passes.fusion import fused
from cgpu.backends._protocol import Backend

from .formulas import cast, column_sums, evaluated


@fused("descent")
def descend(backend: Backend, factor: Array, products: Array, gram: Array, cycles: int) -> None:
    """Update each row of the factor in place, by so many cycles over its coordinates."""
    for j in np.tile(np.flatnonzero(np.diagonal(gram) > 0), cycles).tolist():
        factor[:, j] = np.maximum(factor[:, j] + (products[:, j] - factor @ gram[:, j]) / gram[j, j], 0)


def _extrapolated(current: Array, previous: Array, weight: float) -> Array:
    return np.maximum(current + weight * (current - previous), 0)


def _alignment(new: Array, current: Array, previous: Array, weight: float) -> Array:
    return (new - _extrapolated(current, previous, weight)) * (new - current)


@fused("extrapolated descent")
def extrapolated_descent(
    backend: Backend, current: Array, previous: Array, weight: float, products: Array, gram: Array, cycles: int,
    with_gram: bool,
) -> tuple[Array, Array]:  # fmt: skip
    """Move a factor on by `weight` times its last step, and then descend. No argument is changed.

    It returns the new factor, and its Gram matrix if `with_gram` is set. Otherwise the second result has each column's
    inner product of the descent with the whole step, which is negative where the descent opposes the extrapolation.
    """
    factor = evaluated(_extrapolated, current, previous, weight)
    if cycles:
        descend(backend, factor, products, cast(gram, factor.dtype), cycles)
    return factor, factor.T @ factor if with_gram else column_sums(_alignment, factor, current, previous, weight)
