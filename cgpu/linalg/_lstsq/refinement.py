"""Iterative refinement, each round a run of conjugate gradients on the preconditioned normal equations.

One run from the sketched solution is forward stable at best. Restarting from a freshly computed residual brings
the backward error down to that of a direct solver (Epperly, Meier and Nakatsukasa, "Fast randomized least-squares
solvers can be just as accurate and stable as classical direct solvers", 2024).
"""

from __future__ import annotations

import numpy as np

from cgpu._passes import report
from cgpu._passes.products import normal_residual
from cgpu.linalg._accuracy import ConvergenceTest, Solution, norms
from cgpu.linalg._embedding import Preconditioner

from .problem import Problem

_EPSILON = float(np.finfo(np.float64).eps)
_MOST_ROUNDS = 6
_MOST_STEPS = 80  # the weakest sketch halves the error in each
_WORST_STRETCH = 100  # of ‖A @ basis @ v‖² over ‖v‖², which a good sketch keeps near 1

# The backward error, in roundoffs, that ends the work. LAPACK's rounding errors average out to about this.
_AIM = 0.05
_HARMLESS = 12  # a backward error times the condition number, which bounds the error of x


def _ratios(numerators: np.ndarray, denominators: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(numerators, denominators, out=np.zeros_like(numerators), where=where)


class Refinement:
    """Minimises ‖Ax − b‖² + ridge·‖x‖², for all columns of b in step."""

    def __init__(self, problem: Problem, preconditioner: Preconditioner, *, is_exact: bool = False) -> None:
        """Prepare the refinement.

        A preconditioner that `is_exact` comes from A's own Gram matrix, and leaves no work for the gradients.
        """
        self.problem, self.P, self.is_exact = problem, preconditioner, is_exact
        self.test = ConvergenceTest(preconditioner.values, problem.b_norms, problem.A.shape[0], problem.A.dtype)
        self.iterations = 0

    def _scaled_norms(self, x: np.ndarray) -> np.ndarray:
        return norms(x * self.P.scales[:, None])

    def _conjugate_gradients(self, x: np.ndarray, gradient: np.ndarray, objectives: np.ndarray) -> np.ndarray | None:
        """Return the improved x, or None if the preconditioner proves bad."""
        basis, values, ridge = self.P.basis, self.P.values[: self.P.rank, None], self.problem.ridge
        if self.is_exact:
            self.iterations += 1
            return x + basis @ gradient
        step, direction, squared_norms = np.zeros_like(gradient), gradient, np.square(gradient).sum(axis=0)
        # The recurrence drifts from the true gradient by the condition number times the rounding.
        attainable = squared_norms * min(_EPSILON * values[0, 0] / values[-1, 0], 1e-3) ** 2
        for _ in range(_MOST_STEPS):
            errors = self.test.backward_errors(gradient * values, self._scaled_norms(x + basis @ step), objectives)
            if not (active := (errors > _AIM) & (squared_norms > attainable)).any():
                break
            self.iterations += 1
            move = basis @ direction
            negated, curvature = normal_residual(self.problem.A, move)
            curvature = curvature + np.square(ridge**0.5 * move).sum(axis=0)
            if not (curvature <= _WORST_STRETCH * np.square(direction).sum(axis=0)).all():
                return None
            length = _ratios(squared_norms, curvature, where=active & (curvature > 0))
            step = step + length * direction
            gradient = gradient + length * (basis.T @ (negated - ridge * move))
            previous, squared_norms = squared_norms, np.square(gradient).sum(axis=0)
            direction = gradient + _ratios(squared_norms, previous, where=active) * direction
        return x + basis @ step

    def run(self, x: np.ndarray) -> Solution:
        """Convergence is only ever judged on a residual computed afresh, from the x that is returned."""
        problem, rank = self.problem, self.P.rank
        if not rank:
            return Solution.for_zero_matrix(len(x), problem.b_norms)
        last_error, enough = np.inf, max(_AIM, _HARMLESS / self.P.condition if self.is_exact else 0)
        for round_ in range(_MOST_ROUNDS + 1):
            x = problem.representable(x)
            product, squared_norms = normal_residual(problem.A, x, problem.b)
            gradient = self.P.directions.T @ (product - problem.ridge * x)
            state = self._scaled_norms(x), problem.objectives(x, np.sqrt(squared_norms))
            error = self.test.backward_errors(gradient[:rank], *state).max()
            report(problem.A, self.iterations, "residual", float(np.sqrt(squared_norms) @ np.ravel(problem.sizes)))
            if error <= enough or not error < last_error / 2 or round_ == _MOST_ROUNDS:
                break
            improved = self._conjugate_gradients(x, gradient[:rank] / self.P.values[:rank, None], state[1])
            if improved is None:
                break
            x, last_error = improved, error
        verdict = self.test.uncertainties(state[0]), self.test.accepts(gradient, *state)
        return Solution(x, np.sqrt(squared_norms), state[1], *verdict)
