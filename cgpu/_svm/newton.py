"""The exact linear SVM with the squared hinge loss, by Newton's method with conjugate gradients.

Each class c minimises ½‖w‖² + Σᵢ costᵢ·max(0, 1 − signᵢ·wᵀyᵢ)², where yᵢ is row i of X with a last entry of 1.
All classes share each pass. Arrays as long as a side of X stay where `X.collect` puts them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.matrix import Array, to_host
from .._base.memory import require_memory
from .._passes import Home
from .._passes.products import inner, times
from .._passes.quadratic import normal_product
from .preconditioner import Nystrom

_MOST_STEPS = 250  # of conjugate gradients, for one Newton step
_FORCING = (
    0.01  # the share of the gradient that they leave; rougher steps zigzag where margins are nearly hard
)
_MOST_LINE_STEPS = 30
_STALLED = 64 * float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Optimum:
    planes: np.ndarray
    """A column for each class: its normal, and then its intercept."""
    iterations: int
    converged: bool


def _dots(a: Array, b: Array) -> np.ndarray:
    """Of each pair of columns."""
    return np.einsum("ij,ij->j", a, b) if isinstance(a, np.ndarray) else to_host((a * b).sum(axis=0))


def _conjugate_gradients(
    X: Home, P: Nystrom, weights: Array, gradient: Array, enough: np.ndarray
) -> tuple[Array, np.ndarray]:
    """Nearly solves (I + Yᵀ·weights·Y) step = −gradient, in P's dtype. A squared residual of `enough` will do.

    It also says for which classes it got there.
    """
    sizes = np.sqrt(_dots(gradient, gradient))
    residual, weights = (gradient / X.collect(-sizes)).astype(P.dtype), weights.astype(P.dtype)
    solve, step = P.for_weights(to_host(weights.sum(axis=0))), np.zeros_like(residual)
    direction = solve(residual)
    squares = first = _dots(residual, direction)
    active = np.ones(len(sizes), bool)
    for _ in range(_MOST_STEPS):
        product = normal_product(X, direction, weights)
        product += direction
        curvature = _dots(direction, product)
        length = X.collect(
            np.divide(squares, curvature, out=np.zeros_like(squares), where=active & (curvature > 0))
        )
        step += length * direction
        residual -= length * product
        preconditioned = solve(residual)
        previous, squares = squares, _dots(residual, preconditioned)
        active &= (squares > _FORCING**2 * first) & (_dots(residual, residual) * sizes**2 > enough)
        if not active.any():
            break
        direction *= X.collect(np.divide(squares, previous, out=np.zeros_like(squares), where=active))
        direction += preconditioned
    return step.astype(np.float64) * X.collect(sizes), ~active


def _best_lengths(X: Home, w: Array, step: Array, slack: Array, change: Array, costs: Array) -> np.ndarray:
    """Along each step, by which the slack falls by `change`. The slope is piecewise linear, and rises."""
    along, squares, weighted = _dots(w, step), _dots(step, step), 2 * costs * change
    lengths, low, high = np.ones(len(along)), np.zeros(len(along)), np.full(len(along), np.inf)
    for _ in range(_MOST_LINE_STEPS):
        remaining = slack - X.collect(lengths) * change
        active = weighted * (remaining > 0)
        slope = along + lengths * squares - _dots(active, remaining)
        low, high = np.where(slope < 0, lengths, low), np.where(slope > 0, lengths, high)
        proposed = lengths - slope / np.maximum(squares + _dots(active, change), np.finfo(float).tiny)
        if (is_settled := np.abs(proposed - lengths) <= 1e-3 * lengths).all():
            return proposed
        lengths = np.where(is_settled | ((low < proposed) & (proposed < high)), proposed, (low + high) / 2)
    return low


def minimise(
    X: Home, signs: np.ndarray, costs: np.ndarray, tol: float, max_iter: int, rank: int, seed: int
) -> Optimum:
    """Until each objective is provably within a share `tol` of its least: it exceeds that by at most ½‖gradient‖²."""
    (n, d), classes = X.shape, signs.shape[1]
    require_memory(
        (10 * (n + d), classes), np.dtype(np.float64), "the refinement", "use fewer features or classes"
    )
    X = X.for_many_passes()
    planes, open_, last = np.zeros((d + 1, classes)), np.arange(classes), np.full(classes, np.inf)
    signs, costs, w, slack = map(X.collect, (signs, costs, planes.copy(), np.ones((n, classes))))
    P, dtype, is_solved, stalled = None, X.dtype, np.ones(classes, bool), False
    with X.host.between_passes():
        for iteration in range(max_iter + 1):
            pull = costs * np.maximum(slack, 0)
            objectives = _dots(w, w) / 2 + _dots(pull, slack)
            pull *= 2 * signs
            gradient = w - np.concatenate([X.collect(inner(X, pull)), pull.sum(axis=0, keepdims=True)])
            enough = 2 * tol * objectives
            is_open = _dots(gradient, gradient) > enough
            is_stuck = is_open & (last - objectives <= _STALLED * objectives)
            if dtype != np.float64 and (is_stuck | ~is_solved).any():
                P, dtype = None, np.dtype(np.float64)
            else:  # only a solved step in float64 shows, by gaining nothing, that nothing is left to gain
                is_open, stalled = is_open & ~is_stuck, stalled or bool((is_stuck & ~is_solved).any())
            if not is_open.all() or iteration == max_iter:
                planes[:, open_] = to_host(w)
                if not is_open.any() or iteration == max_iter:
                    break
                kept = X.collect(np.flatnonzero(is_open))
                signs, costs, w, slack, gradient = (
                    each.take(kept, axis=1) for each in (signs, costs, w, slack, gradient)
                )
            open_, last = open_[is_open], objectives[is_open]
            weights = 2 * costs * (slack > 0)
            P = P or Nystrom(X, weights.mean(axis=1, keepdims=True), rank, seed, dtype)
            step, is_solved = _conjugate_gradients(X, P, weights, gradient, enough[is_open] / 4)
            change = signs * (X.collect(times(X, step[:-1])) + step[-1])
            lengths = X.collect(_best_lengths(X, w, step, slack, change, costs))
            w += lengths * step
            slack -= lengths * change
    return Optimum(planes, iteration, not (is_open.any() or stalled))
