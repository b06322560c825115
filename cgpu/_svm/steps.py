"""The two parts of a Newton step of the SVM: its direction, and its length. Each column is a class."""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes.dense.blocks import column_dots, downloaded, like
from cgpu._passes.dense.formulas import evaluated

from .margins import Margins
from .preconditioner import Nystrom

_MOST_STEPS = 250  # of conjugate gradients, for one Newton step
_FORCING = 0.01  # the fraction of the gradient that they leave; rougher steps zigzag where margins are nearly hard
_MOST_LINE_STEPS, _LENGTH_TOL = 30, 1e-2


def _step_length(energy: Array, curvature: Array, active: Array) -> Array:
    moves = active * (curvature > 0)
    return energy * moves / np.where(moves, curvature, 1)


def _moved(start: Array, length: Array, direction: Array) -> Array:
    return start + length * direction


def conjugate_gradients(
    margins: Margins, P: Nystrom, totals: np.ndarray, gradient: Array, sizes: np.ndarray, enough: np.ndarray
) -> tuple[Array, np.ndarray, int]:
    """Nearly solve (I + Yᵀ·weights·Y) step = −gradient, in P's dtype. A squared residual of `enough` suffices.

    This is the preconditioned method of Hestenes and Stiefel. `sizes` are the gradient's norms, and `totals` the
    weights' sums. It also says for which classes it got there, and after how many steps.
    A step waits once for a device, and the host then decides who goes on.
    """
    residual = evaluated(np.divide, gradient, -sizes, dtype=P.dtype)
    solve, step = P.for_weights(totals), np.zeros_like(residual)
    direction = solve(residual)
    energy = to_host(column_dots(residual, direction))
    least_energy, least_residual, active = _FORCING**2 * energy, enough / sizes**2, sizes > 0
    count = 0
    while count < _MOST_STEPS:
        count += 1
        product = evaluated(np.add, margins.hessian_product(direction), direction)
        length = evaluated(_step_length, energy, column_dots(direction, product), like(energy, active))
        step = evaluated(_moved, step, length, direction)
        residual = evaluated(lambda r, length, product: r - length * product, residual, length, product)
        preconditioned, previous = solve(residual), energy
        energy, squared_residual = downloaded(column_dots(residual, preconditioned), column_dots(residual, residual))
        active &= (energy > least_energy) & (squared_residual > least_residual)
        if not active.any():
            break
        direction = evaluated(_moved, preconditioned, energy * active / np.where(active, previous, 1), direction)
    return evaluated(np.multiply, step, sizes, dtype=np.float64), ~active, count


def line_search(
    margins: Margins, w: Array, gradient: Array, step: Array, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find how far to go along each step from the coefficients w. It also returns the slopes at w.

    The slope is piecewise linear and rises, so Newton's method finds its root, with bisection as a safeguard.
    """
    along, squared_norms, first_slope = downloaded(*(column_dots(each, step) for each in (w, step, gradient)))
    loss_at = margins.line(step)
    lengths, low, high = guesses, np.zeros_like(along), np.full_like(along, np.inf)
    for _ in range(_MOST_LINE_STEPS):
        pull, curvature = to_host(loss_at(lengths))
        slope = along + lengths * squared_norms - pull
        low, high = np.where(slope < 0, lengths, low), np.where(slope > 0, lengths, high)
        proposed = lengths - slope / np.maximum(squared_norms + curvature, np.finfo(float).tiny)
        # Beyond a sharp bend, a small correction does not mean that the root is near. The slope must be small too.
        is_done = (np.abs(proposed - lengths) <= _LENGTH_TOL * lengths) & (slope <= np.abs(first_slope))
        if is_done.all():
            return proposed, first_slope
        lengths = np.where(is_done | ((low < proposed) & (proposed < high)), proposed, (low + high) / 2)
    return low, first_slope
