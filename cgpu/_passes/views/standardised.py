"""Measures the columns' means and deviations, and prepares X for a solver that is to see it centred or scaled.

Where squares would overflow or vanish, each column is measured in a unit of its own, so that one extreme column
cannot take the digits of the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cgpu._passes.dense.whitening import exact_scales
from cgpu._passes.home import Home
from cgpu._passes.statistics import Moments, moments

from .adjusted import adjusted
from .centred import Centre
from .units import has_tiny_column, in_column_units, is_safe, unchecked_moments

_HARMLESS = 16  # the squared norm of the means, over the total variance
_LARGE_MEAN = 4  # its square, over the column's variance; a fifth of such a column, at most, is zeros


class Standardised(NamedTuple):
    """The user's matrix, centred and scaled as asked, is `unit * (X - centre)`."""

    X: Home
    unit: float
    centre: Centre | None
    means: Centre
    """Those of the user's matrix, in its own unit."""
    deviations: np.ndarray | None
    """What the columns were divided by, if they were scaled."""
    is_constant: np.ndarray


def _unshifted_centre(X: Home, sums: Moments) -> Centre:
    mean_squares, means = sums.squared_norms / X.shape[0], sums.sums / X.shape[0]
    return Centre(np.zeros(len(means), X.dtype), means, np.maximum(mean_squares - means**2, 0))


def _means_cancel(centre: Centre, units: np.ndarray, *, scale: bool) -> bool:
    """Whether subtracting the means after a product would lose digits."""
    if scale:  # each column then counts in units of its own spread, which may be nothing
        with np.errstate(over="ignore"):
            return bool((centre.remainder**2 / np.maximum(centre.variances, np.finfo(float).tiny)).mean() > _HARMLESS)
    weights = np.square(units / units.max())
    return bool(centre.remainder**2 @ weights > _HARMLESS * (centre.variances @ weights))


def _in_safe_units(X: Home, *, scale: bool) -> tuple[Home, np.ndarray, Centre]:
    """X with each column over a power of two, those units, and its centre. For all but extreme data they are 1."""
    units, sums = np.ones(X.shape[1]), unchecked_moments(X)
    if np.isfinite(sums).all() and is_safe(sums.squared_norms, X.dtype):
        centre = _unshifted_centre(X, sums)
        if not (has_tiny_column(sums, X.dtype) and (scale or _means_cancel(centre, units, scale=False))):
            return X, units, centre
    X, units = in_column_units(X, sums)
    return X, units, _unshifted_centre(X, moments(X))


def _with_large_means_shifted(X: Home, centre: Centre) -> Centre:
    is_large = centre.remainder**2 > _LARGE_MEAN * centre.variances
    shift = np.where(is_large, centre.remainder, 0).astype(X.dtype)
    rest = _unshifted_centre(X, moments(adjusted(X, shift)))
    # A constant column must vanish exactly, or its rounding could outweigh all the others.
    exact = np.where(is_large & (rest.variances == 0), shift + rest.remainder, shift).astype(X.dtype)
    return Centre(exact, rest.remainder - (exact - shift), rest.variances)


def column_variances(X: Home, sums: Moments) -> np.ndarray:
    """From X's moments, and from one more pass if the means dwarf the spread."""
    centre = _unshifted_centre(X, sums)
    return (
        _with_large_means_shifted(X, centre) if _means_cancel(centre, np.ones(X.shape[1]), scale=False) else centre
    ).variances


def _times(X: Home, centre: Centre, factors: np.ndarray) -> tuple[Home, Centre]:
    """`(X - centre) * factors`, as a matrix and what is left of its centre."""
    factors = factors.astype(X.dtype)
    variances = np.square(np.sqrt(centre.variances) * factors)
    return adjusted(X, centre.shift, factors), Centre(0 * centre.shift, centre.remainder * factors, variances)


def standardised(X: Home, *, center: bool, scale: bool) -> Standardised:
    """X for a solver. At least one of `center` and `scale` is asked for."""
    X, units, centre = _in_safe_units(X, scale=scale)
    if _means_cancel(centre, units, scale=scale):
        centre = _with_large_means_shifted(X, centre)
    means = Centre((centre.shift * units).astype(X.dtype), centre.remainder * units, np.empty(0))
    deviations = np.sqrt(centre.variances)
    if scale:
        # As in scikit-learn, a column whose variance is within the rounding of its mean has the deviation 1.
        rounding = X.shape[0] * np.finfo(np.float64).eps * np.abs(centre.shift + centre.remainder)
        varies = deviations > np.maximum(rounding, np.finfo(X.dtype).tiny)
        factors = np.where(varies, 1 / np.where(varies, deviations, 1), 0 if center else units)
        scaled, rest = _times(X, centre, factors) if center else (adjusted(X, 0 * centre.shift, factors), None)
        return Standardised(scaled, 1.0, rest, means, np.where(varies, deviations * units, 1), ~varies)
    spreads = np.hypot(deviations, centre.remainder)
    if (units == 1).all() and is_safe(X.shape[0] * spreads**2, X.dtype):
        return Standardised(X, 1.0, centre, means, None, deviations == 0)
    largest = min(float((spreads * (units / 4)).max()), float(np.finfo(X.dtype).max))
    unit = 1 / float(exact_scales(np.array(largest, X.dtype)))
    X, centre = _times(X, centre, np.where(spreads > 0, units, 0) / unit)
    return Standardised(X, unit, centre, means, None, deviations == 0)
