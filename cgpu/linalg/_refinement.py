"""Iterative refinement, each round a run of conjugate gradients on the preconditioned normal equations.

One run from the sketched solution is forward stable at best. Restarting from a freshly computed residual brings
the backward error down to that of a direct solver.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._passes import Passes
from ._embedding import Preconditioner

_EPSILON = float(np.finfo(np.float64).eps)
_MOST_ROUNDS = 6
_MOST_STEPS = 80  # the weakest sketch halves the error in each
_WORST_STRETCH = 100  # of ‖A @ basis @ v‖² over ‖v‖², which a good sketch keeps near 1

# Backward errors, in units of roundoff: where a round aims, what ends the rounds, and what counts as converged.
_AIM, _ENOUGH, _ACCEPTED = 0.05, 0.5, 16


@dataclass
class Refined:
    x: np.ndarray
    residual_norms: np.ndarray
    iterations: int
    converged: bool


class Refinement:
    """Minimises ‖Ax − b‖² + ridge·‖x‖², for all columns of b in step."""

    def __init__(self, A: Passes, b: np.ndarray, ridge: float, preconditioner: Preconditioner) -> None:
        self.A, self.b, self.ridge, self.P = A, A.resident(b), ridge, preconditioner
        self.b_norms = np.linalg.norm(b, axis=0)
        self.roundoff = float(np.finfo(A.dtype).eps)
        self.iterations = 0

    def _backward_error(self, gradient: np.ndarray, x: np.ndarray, residual_norms: np.ndarray) -> np.ndarray:
        """Karlson and Waldén's estimate for changes to A and b, with the stand-in's SVD in place of A's."""
        values = self.P.values[:, None]
        size = np.hypot(np.linalg.norm(x * self.P.scales[:, None], axis=0), self.b_norms / values[0])
        size = np.where(size, size, 1)
        damped = gradient * values / np.hypot(values, residual_norms / size)
        return np.linalg.norm(damped, axis=0) / (size * values[0] * self.roundoff)

    def _conjugate_gradients(
        self, x: np.ndarray, gradient: np.ndarray, residual_norms: np.ndarray
    ) -> np.ndarray | None:
        """The improved x, or None if the preconditioner proves bad."""
        basis = self.P.basis
        step, direction, squares = np.zeros_like(gradient), gradient, np.square(gradient).sum(axis=0)
        # The recurrence drifts from the true gradient by the condition number times the rounding.
        attainable = squares * min(_EPSILON * self.P.values[0] / self.P.values[-1], 1e-3) ** 2
        for _ in range(_MOST_STEPS):
            active = (self._backward_error(gradient, x + basis @ step, residual_norms) > _AIM) & (
                squares > attainable
            )
            if not active.any():
                break
            self.iterations += 1
            move = basis @ direction
            negated, curvature = self.A.normal_residual(move)
            curvature = curvature + np.square(self.ridge**0.5 * move).sum(axis=0)
            if not (curvature <= _WORST_STRETCH * np.square(direction).sum(axis=0)).all():
                return None
            length = np.divide(squares, curvature, out=np.zeros_like(squares), where=active & (curvature > 0))
            step = step + length * direction
            gradient = gradient + length * (basis.T @ (negated - self.ridge * move))
            previous, squares = squares, np.square(gradient).sum(axis=0)
            direction = (
                gradient + np.divide(squares, previous, out=np.zeros_like(squares), where=active) * direction
            )
        return x + basis @ step

    def run(self, x: np.ndarray) -> Refined:
        """Convergence is only ever judged on a residual computed afresh from x."""
        if not len(self.P.values):
            return Refined(x, self.b_norms, 0, True)
        last_error = np.inf
        for round_ in range(_MOST_ROUNDS + 1):
            product, squares = self.A.normal_residual(x, self.b)
            gradient = self.P.basis.T @ (product - self.ridge * x)
            norms = np.sqrt(squares + np.square(self.ridge**0.5 * x).sum(axis=0))
            error = self._backward_error(gradient, x, norms).max()
            if error <= _ENOUGH or not error < last_error / 2 or round_ == _MOST_ROUNDS:
                break
            if (improved := self._conjugate_gradients(x, gradient, norms)) is None:
                break
            x, last_error = improved, error
        return Refined(x, np.sqrt(squares), self.iterations, bool(error <= _ACCEPTED))
