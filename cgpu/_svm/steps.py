"""The two parts of a Newton step of the SVM: its direction, and its length. Each column is a class."""

from __future__ import annotations

import numpy as np

from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.blocks import column_dots
from cgpu._passes.quadratic import normal_product

from .preconditioner import Nystrom

_MOST_STEPS = 250  # of conjugate gradients, for one Newton step
_FORCING = 0.01  # the fraction of the gradient that they leave; rougher steps zigzag where margins are nearly hard
_MOST_LINE_STEPS = 30


def _ratios(numerators: Array, denominators: Array, where: Array) -> Array:
    """The quotients where that is true, and zero elsewhere."""
    return numerators * where / np.where(where, denominators, 1)


def conjugate_gradients(X: Home, P: Nystrom, weights: Array, gradient: Array, enough: Array) -> tuple[Array, Array]:
    """Nearly solve (I + Yᵀ·weights·Y) step = −gradient, in P's dtype. A squared residual of `enough` will do.

    This is the preconditioned method of Hestenes and Stiefel. It also says for which classes it got there.
    """
    sizes = np.sqrt(column_dots(gradient, gradient))
    residual, weights = (gradient / -sizes).astype(P.dtype), weights.astype(P.dtype)
    solve, step = P.for_weights(weights.sum(axis=0)), np.zeros_like(residual)
    direction = solve(residual)
    energy = column_dots(residual, direction)
    least_energy, least_residual, active = _FORCING**2 * energy, enough / sizes**2, sizes > 0
    for _ in range(_MOST_STEPS):
        product = normal_product(X, direction, weights)
        product += direction
        curvature = column_dots(direction, product)
        length = _ratios(energy, curvature, active & (curvature > 0))
        step += length * direction
        residual -= length * product
        preconditioned = solve(residual)
        previous, energy = energy, column_dots(residual, preconditioned)
        active &= (energy > least_energy) & (column_dots(residual, residual) > least_residual)
        if not active.any():
            break
        direction *= _ratios(energy, previous, active)
        direction += preconditioned
    return step.astype(np.float64) * sizes, ~active


def line_search(w: Array, step: Array, slack: Array, change: Array, costs: Array) -> Array:
    """How far to go along each step, by which the slack falls by `change`.

    The slope is piecewise linear and rises, so Newton's method finds its root, with bisection as a safeguard.
    """
    along, squared_norms, weighted = column_dots(w, step), column_dots(step, step), 2 * costs * change
    lengths, low, high = np.ones_like(along), np.zeros_like(along), np.full_like(along, np.inf)
    for _ in range(_MOST_LINE_STEPS):
        remaining = slack - lengths * change
        active = weighted * (remaining > 0)
        slope = along + lengths * squared_norms - column_dots(active, remaining)
        low, high = np.where(slope < 0, lengths, low), np.where(slope > 0, lengths, high)
        proposed = lengths - slope / np.maximum(squared_norms + column_dots(active, change), np.finfo(float).tiny)
        if (is_settled := np.abs(proposed - lengths) <= 1e-3 * lengths).all():
            return proposed
        lengths = np.where(is_settled | ((low < proposed) & (proposed < high)), proposed, (low + high) / 2)
    return low
