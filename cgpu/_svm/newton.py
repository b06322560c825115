"""The exact linear SVM with the squared hinge loss, by Newton's method with conjugate gradients.

Each class c minimises ½‖w‖² + Σᵢ costᵢ·max(0, 1 − signᵢ·wᵀyᵢ)², where yᵢ is row i of X with a last entry of 1.
One pass serves all classes. Vectors, and the numbers of the inner loops, stay in the memory of X's results.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cgpu._base.faults import Overflow, overflow_message
from cgpu._base.matrix import to_host
from cgpu._base.memory import require_memory
from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.blocks import column_dots, downloaded, like
from cgpu._passes.products import inner, times
from cgpu._passes.quadratic import normal_product

from .dual import by_dual_descent
from .preconditioner import Nystrom

_MOST_STEPS = 250  # of conjugate gradients, for one Newton step
_FORCING = 0.01  # the fraction of the gradient that they leave; rougher steps zigzag where margins are nearly hard
_MOST_LINE_STEPS = 30
_STALLED = 64 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Optimum:
    planes: np.ndarray
    """A column for each class: its normal, and then its intercept."""
    iterations: int
    converged: bool


def _ratios(numerators: Array, denominators: Array, where: Array) -> Array:
    return numerators * where / np.where(where, denominators, 1)


def _conjugate_gradients(X: Home, P: Nystrom, weights: Array, gradient: Array, enough: Array) -> tuple[Array, Array]:
    """Nearly solves (I + Yᵀ·weights·Y) step = −gradient, in P's dtype. A squared residual of `enough` will do.

    It also says for which classes it got there.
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


def _best_lengths(w: Array, step: Array, slack: Array, change: Array, costs: Array) -> Array:
    """How far to go along each step, by which the slack falls by `change`. The slope is piecewise linear, and rises."""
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


def minimise(X: Home, signs: Array, costs: Array, tol: float, max_iter: int, rank: int, seed: int) -> Optimum:
    """Go on until each objective is provably within `tol` of its least, which it exceeds by at most ½‖gradient‖²."""
    (n, d), classes = X.shape, signs.shape[1]
    require_memory((10 * (n + d), classes), np.dtype(np.float64), "the refinement", "use fewer features or classes")
    X = X.for_many_passes()
    planes, slack, is_optimal, epochs = by_dual_descent(X, signs, costs, tol, max_iter, seed)
    if not len(open_ := np.flatnonzero(~is_optimal)):
        return Optimum(planes, epochs, True)
    signs, costs, w, slack = (each.take(open_, 1) for each in (signs, costs, planes, slack))
    is_solved, last = np.ones_like(w[0]), np.full(len(open_), np.inf)
    P, dtype, stalled = None, X.dtype, False
    with X.host.between_passes():
        for iteration in range(max_iter + 1):
            pull = costs * np.maximum(slack, 0)
            objective = column_dots(w, w) / 2 + column_dots(pull, slack)
            pull *= 2 * signs
            gradient = w - np.concatenate([inner(X, pull, check=not iteration), pull.sum(axis=0, keepdims=True)])
            objectives, steepness, solved = downloaded(objective, column_dots(gradient, gradient), is_solved)
            if iteration and not np.isfinite(steepness).all():
                raise Overflow(overflow_message(X.name, X.dtype))
            is_open, is_unsolved = steepness > 2 * tol * objectives, solved == 0
            is_stuck = is_open & (last - objectives <= _STALLED * objectives)
            if dtype != np.float64 and (is_stuck | is_unsolved).any():
                P, dtype = None, np.dtype(np.float64)
            else:  # only a solved step in float64 shows, by gaining nothing, that nothing is left to gain
                is_open, stalled = is_open & ~is_stuck, stalled or bool((is_stuck & is_unsolved).any())
            if not is_open.all() or iteration == max_iter:
                planes[:, open_] = w
                if not is_open.any() or iteration == max_iter:
                    break
                kept = np.flatnonzero(is_open)
                signs, costs, w, slack, gradient = (each.take(kept, 1) for each in (signs, costs, w, slack, gradient))
            open_, last = open_[is_open], objectives[is_open]
            weights = 2 * costs * (slack > 0)
            P = P or Nystrom(X, weights.mean(axis=1, keepdims=True), rank, seed, dtype)
            step, is_solved = _conjugate_gradients(X, P, weights, gradient, like(w, tol * last / 2))
            change = signs * (times(X, step[:-1], check=False) + step[-1])
            lengths = _best_lengths(w, step, slack, change, costs)
            w += lengths * step
            slack -= lengths * change
    return Optimum(to_host(planes), iteration, not (is_open.any() or stalled))
