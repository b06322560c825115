"""Many small convex problems with nonnegative variables, each solved to its own optimality conditions.

The method is the primal-dual interior-point method of Nocedal and Wright, "Numerical Optimization", chapter 19. Arrays
have a column for each problem, and no problem's steps depend on another's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cgpu._base.types import Array
from cgpu._passes.fusion import fused
from cgpu._passes.iteration import Solver, Status, solve
from cgpu.backends._protocol import Backend

from .formulas import assign, column_maxima, column_sums, evaluated, largest, same

_MOST_STEPS = 100  # about eight are usual
COLD_GAP, WARM_GAP = 0.02, 1e-5
"""The sum of the products of a problem's variables and their multipliers, at a start that is far or near."""
_LAST_GAP, _LAST_DECREMENT = 1e-7, 1e-8  # before the last step, which gains several digits more
_RIDGE = 1e-13  # of the Hessian's diagonal, where rounding may have made it indefinite
_NEAREST = 0.01  # the share of its distance from a bound that a variable keeps in an early step
_BARRIER_SHARE, _NEGLIGIBLE = 100, 1e-5


@fused("newton steps")
def newton_steps(
    backend: Backend, grams: Array, diagonal: Array, right: Array, point: Array, is_wanted: Array
) -> tuple[Array, Array]:
    """Solve `(G + diag(diagonal)) @ step = right + G @ point` for each wanted problem, whose G is a row of `grams`.

    It returns the steps, and their inner products with the right-hand sides. Both are zero for the other problems.
    """
    (k, n), wanted = diagonal.shape, np.flatnonzero(is_wanted)
    matrices = grams.reshape(n, k, k)[wanted]
    sides = right.T[wanted] + np.einsum("nij,nj->ni", matrices, point.T[wanted])
    matrices[:, np.arange(k), np.arange(k)] += diagonal.T[wanted]
    scales = np.diagonal(matrices, axis1=1, axis2=2) ** -0.5  # or pivoting would follow the variables' units
    matrices *= scales[:, :, None] * scales[:, None]
    steps, decrements = np.zeros((k, n)), np.zeros(n)
    steps.T[wanted] = found = scales * np.linalg.solve(matrices, (scales * sides)[:, :, None])[:, :, 0]
    decrements[wanted] = np.einsum("ni,ni->n", found, sides)
    return steps, decrements


class Objectives(NamedTuple):
    """Each problem's variables are `x = scales * u`, and its objective is of size 1 where u is.

    With G from `grams`, the gradient in u is `slopes + ridges * u + sign * scales * (G @ x) / sizes`. The Hessian is
    `diag(ridges) + scales * G * scales.T / sizes`. A variable whose scale is zero stays zero.
    """

    grams: Callable[[Array, Array], Array]
    """It takes x, with a row for each problem, and the problems that are still being solved."""
    sign: int
    scales: Array
    sizes: Array
    slopes: Array | float
    ridges: Array | float
    significance: Array | float = 1.0
    """The share of the objective that is left beside one term that dominates it. The accuracy is relative to that."""


def _diagonal(weights: Array, sizes: Array, inverses: Array, of_grams: Array) -> Array:
    """Compute the diagonal that the barrier adds. A variable without a scale gets a weight that holds it at zero."""
    return np.where(inverses > 0, weights * sizes * inverses * inverses + _RIDGE * of_grams, 1e300)


def _right_side(goal: Array, u: Array, slopes: Array, ridges: Array, sizes: Array, inverses: Array) -> Array:
    return (goal / u - slopes - ridges * u) * sizes * inverses


def _next_gap(gap: Array, length: Array, least: Array) -> Array:
    return np.maximum(gap * np.maximum(np.square(1 - length), np.minimum(0.03, 3 * np.sqrt(gap))), least)


def _dual_change(goal: Array, u: Array, multipliers: Array, change: Array, is_running: Array) -> Array:
    return ((goal - multipliers * change) / u - multipliers) * is_running


def _length(change: Array, value: Array, nearest: Array) -> Array:
    """Return the longest part of a step that keeps the share `nearest` of each value, up to the whole."""
    fastest = column_maxima(lambda change, value: -change / value, change, value)
    return evaluated(lambda fastest, nearest: (1 - nearest) / np.maximum(fastest, 1 - nearest), fastest, nearest)


def _moved(value: Array, length: Array, change: Array) -> Array:
    return value + length * change


def _is_held(was_held: Array, diagonal: Array, of_grams: Array, is_running: Array) -> Array:
    """Tell whether the barrier, and not the objective, gives a variable its curvature. It is then at its bound."""
    return np.where(is_running, diagonal > _BARRIER_SHARE * of_grams, was_held)


def _goes_on(is_running: Array, gap: Array, decrements: Array, sizes: Array, significance: Array) -> Array:
    return is_running & ((gap > _LAST_GAP * significance) | (decrements > _LAST_DECREMENT * significance * sizes))


class _InteriorPoint(Solver):
    def __init__(self, backend: Backend, objectives: Objectives, start: Array, gap: float) -> None:
        (k, n), xp = start.shape, backend.xp
        self._backend, self._objectives = backend, objectives
        self._u = evaluated(np.add, start, gap / k)
        self._multipliers, self._length = evaluated(np.divide, gap / k, self._u), xp.full(n, 0.7)
        self._is_running, self._is_held = xp.ones(n, bool), xp.zeros((k, n), bool)
        self._inverses = evaluated(lambda scales: (scales > 0) / np.where(scales > 0, scales, 1), objectives.scales)
        self._least_gap = evaluated(np.multiply, xp.full(n, _LAST_GAP / 100), objectives.significance)

    def _newton_step(self, goal: Array) -> tuple[Array, Array]:
        """Return the change of u, and the Newton decrement. The system is solved in x, for which G needs no scaling."""
        own, u, k = self._objectives, self._u, len(self._u)
        x = evaluated(np.multiply, own.scales, u)
        grams = own.grams(x.T, self._is_running)
        weights = evaluated(lambda u, multipliers, ridges: multipliers / u + ridges, u, self._multipliers, own.ridges)
        diagonal = evaluated(_diagonal, weights, own.sizes, self._inverses, grams[:, :: k + 1].T)
        assign(self._is_held, _is_held, self._is_held, diagonal, grams[:, :: k + 1].T, self._is_running)
        right = evaluated(_right_side, goal, u, own.slopes, own.ridges, own.sizes, self._inverses)
        point = x if own.sign < 0 else evaluated(np.negative, x)
        steps, decrements = newton_steps(self._backend, grams, diagonal, right, point, self._is_running)
        return evaluated(np.multiply, steps, self._inverses), decrements

    def step(self) -> None:
        own, u, multipliers, is_running = self._objectives, self._u, self._multipliers, self._is_running
        gap = column_sums(lambda u, multipliers, k: u * multipliers / k, u, multipliers, len(u))
        goal = evaluated(_next_gap, gap, self._length, self._least_gap)
        change, decrements = self._newton_step(goal)
        dual_change = evaluated(_dual_change, goal, u, multipliers, change, is_running)
        nearest = evaluated(lambda gap: np.minimum(_NEAREST, 3 * np.sqrt(gap)), gap)
        primal, dual = _length(change, u, nearest), _length(dual_change, multipliers, nearest)
        self._u, self._multipliers = (
            evaluated(_moved, u, primal, change),
            evaluated(_moved, multipliers, dual, dual_change),
        )
        self._length = evaluated(np.minimum, primal, dual)
        assign(is_running, _goes_on, is_running, gap, decrements, own.sizes, own.significance)

    def stopping_test(self) -> Status:
        return Status.RUNNING if not self.iterations or largest(same, self._is_running) else Status.CONVERGED

    def complaint(self) -> None:
        """Give no warning. It runs inside a pass, maybe on a worker, so the pass reports its status."""

    def solution(self) -> Array:
        """Return x. Variables that only the barrier holds up become zero."""

        def x(scales: Array, u: Array, is_held: Array, significance: Array) -> Array:
            return scales * u * ~(is_held & (u < _NEGLIGIBLE * significance))

        return evaluated(x, self._objectives.scales, self._u, self._is_held, self._objectives.significance).T


def minimise_each(backend: Backend, objectives: Objectives, start: Array, gap: float) -> tuple[Array, bool]:
    """Return the best x ≥ 0, with a row for each problem, and whether all converged. `start` is a guess at u."""
    solver = solve(None, _InteriorPoint(backend, objectives, start, gap), _MOST_STEPS)
    return solver.solution(), solver.status is Status.CONVERGED
