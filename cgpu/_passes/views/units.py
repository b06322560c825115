"""Brings X into a unit in which squares neither overflow nor vanish. A power of two changes no digit."""

from __future__ import annotations

import contextlib

import numpy as np

from cgpu._base.faults import Overflow, overflow_message
from cgpu._base.matrix import Sparse
from cgpu._base.types import Array
from cgpu._passes.dense.formulas import largest, same
from cgpu._passes.dense.whitening import exact_scales
from cgpu._passes.home import Home, Part, Pass, Place
from cgpu._passes.statistics import Moments, moments

from .adjusted import adjusted


def safe_limit(dtype: np.dtype) -> float:
    """The largest sum of squares, and the inverse of the smallest, that algorithms can work with."""
    return 2.0 ** min(0.6 * np.finfo(dtype).maxexp, 256)


def is_safe(squared_norms: Array, dtype: np.dtype) -> bool:
    """Whether the largest of these sums of squares leaves room for the products that algorithms form of them."""
    return 1 / safe_limit(dtype) < largest(same, squared_norms) < safe_limit(dtype)


def unit_of(X: Home) -> float:
    """A power of two near the largest entry."""

    def step(part: Part) -> float:
        matrix = part.matrix
        values = matrix.values[: matrix.used] if isinstance(matrix, Sparse) else matrix.values
        return float(part.checked(np.abs(values.astype(matrix.dtype, copy=False))).max()) if values.size else 0.0

    size = X.run(Pass(step, combine=lambda *each: max(each)))
    return 1 / float(exact_scales(np.array(size, X.dtype)))


def in_safe_unit(X: Home, to: Place = "host") -> tuple[Home, float, Moments]:
    """X divided by a unit, that unit, and the moments of the quotient.

    For all but extreme data the unit is 1, and this takes one pass.
    """
    with contextlib.suppress(Overflow), np.errstate(over="ignore"):
        if is_safe((sums := moments(X, to)).squared_norms, X.dtype):
            return X, 1.0, sums
    X = X.divided_by(unit := unit_of(X))
    return X, unit, moments(X, to)


def unchecked_moments(X: Home) -> Moments:
    """X's moments, of which any that overflow are infinite. A fault in X is left for the next pass to report."""
    with np.errstate(over="ignore", invalid="ignore"):
        return moments(X, check=False)


def has_tiny_column(sums: Moments, dtype: np.dtype) -> bool:
    """Whether, by its moments, some column is too small for its squares to be worked with."""
    operands = sums.absolute_sums, sums.squared_norms, 1 / safe_limit(dtype)
    return largest(lambda sizes, squares, least: (sizes > 0) & (squares < least), *operands) > 0


def in_column_units(X: Home, sums: Moments) -> tuple[Home, np.ndarray]:
    """X with each column over a power of two near its own size, which its moments give, and those units."""
    factors = exact_scales(np.fmin(sums.absolute_sums, np.finfo(X.dtype).max).astype(X.dtype))
    return adjusted(X, np.zeros(len(factors)), factors), 1 / factors.astype(np.float64)


def in_own_unit(result: Array, unit: float, name: str) -> Array:
    """A result that scales with X, back in the user's unit."""
    if unit == 1:
        return result
    with np.errstate(over="ignore"):
        result = result * result.dtype.type(unit)
    if not np.isfinite(result).all():
        raise Overflow(overflow_message(name, result.dtype))
    return result
