"""Coordinate descent on the rows of a factor, which starts from a push along the factor's last step.

Each row x moves towards the least ½xᵀ·gram·x − pᵀx with x ≥ 0, for its row p of the products. No argument is changed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cgpu._base.types import Array
from cgpu._passes.home import Home, Part, Pass, derived
from cgpu.backends._costs import descent_cost

from .blocks import downloaded
from .formulas import cast, column_sums, evaluated, on_device


def _pushed_on(current: Array, previous: Array, weight: float) -> Array:
    return np.maximum(current + weight * (current - previous), 0)


class Push(NamedTuple):
    """A factor, moved on by `weight` times its last step as far as it stays nonnegative."""

    current: Array
    previous: Array
    weight: float

    def formed(self) -> Array:
        return evaluated(_pushed_on, *self)


def _in_one_kernel(
    X: Home, push: Push, products: Array, gram: Array, sweeps: int, *, with_gram: bool
) -> tuple[Array, Array] | None:
    return None if on_device(push.current) else X.host.pushed_descent(*push, products, gram, sweeps, with_gram)


def _descended(X: Home, push: Push, products: Array, gram: Array, sweeps: int) -> Array:
    factor = push.formed()

    def step(part: Part, products: Array) -> None:
        part.backend.descend(factor, products, part.put(cast(gram, factor.dtype)), sweeps)

    X.spend(descent_cost(len(factor), len(gram), sweeps))
    derived(X, factor).run(Pass(step), [products])
    return factor


def pushed_with_gram(X: Home, push: Push) -> tuple[Array, Array]:
    """The push itself, and its Gram matrix."""
    if fused := _in_one_kernel(X, push, push.current, np.empty(0), 0, with_gram=True):
        return fused
    factor = push.formed()
    return factor, factor.T @ factor


def descended_with_gram(X: Home, push: Push, products: Array, gram: Array, sweeps: int) -> tuple[Array, Array]:
    """The factor after so many sweeps, and its own Gram matrix."""
    if fused := _in_one_kernel(X, push, products, gram, sweeps, with_gram=True):
        return fused
    factor = _descended(X, push, products, gram, sweeps)
    return factor, factor.T @ factor


def _alignment(new: Array, current: Array, previous: Array, weight: float) -> Array:
    return (new - _pushed_on(current, previous, weight)) * (new - current)


def descended_with_alignment(X: Home, push: Push, products: Array, gram: Array, sweeps: int) -> tuple[Array, float]:
    """The factor after so many sweeps, and the inner product of the descent with the whole step. It waits for a device.

    Each column counts as much as it does in the objective, so the sign does not depend on the columns' scales.
    """
    if fused := _in_one_kernel(X, push, products, gram, sweeps, with_gram=False):
        factor, alignments = fused
    else:
        factor = _descended(X, push, products, gram, sweeps)
        alignments, gram = downloaded(column_sums(_alignment, factor, *push), gram)
    return factor, float(alignments @ np.diagonal(gram))
