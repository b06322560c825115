"""Least squares with more columns than rows: the seminormal equations over tiers of columns, refined."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from cgpu._passes.home import on_numpy
from cgpu._passes.products import times
from cgpu._passes.triangular import stacked_factor
from cgpu.linalg._accuracy import ConvergenceTest, Solution, norms, rank_is_in_doubt, rank_of

from .problem import Problem
from .tiers import Solver, Tiers, balanced_solver, merged, shortest_solver, solution_for, tiers_of

_MOST_ROUNDS = 10
_WELL_CONDITIONED = 1e6  # below this, any basis serves as well as the singular vectors


class ColumnSpace:
    """The range of a wide matrix that is not zero, whatever the units of its columns."""

    def __init__(self, tiers: Tiers, dtype: np.dtype) -> None:
        self.factor = stacked_factor(*tiers.values())
        n, sizes = self.factor.shape[1], norms(self.factor)
        self.row_sizes = np.where(sizes, sizes, 1)
        balanced = self.factor / self.row_sizes
        self.left, self.values = np.eye(n), scipy.linalg.svdvals(balanced)
        balanced_rank = self.rank = rank_of(self.values, dtype)
        # Independent rows can all be met, so their units do not matter. Those of dependent rows are weights.
        self.is_everything = balanced_rank == n
        if not self.is_everything:
            self.row_sizes = np.ones(n)
            self.left, self.values, _ = np.linalg.svd(self.factor.T, full_matrices=False)
            self.rank = rank_of(self.values, dtype)
        elif self.values[0] > _WELL_CONDITIONED * self.values[-1]:
            self.left = np.linalg.svd(balanced.T)[0]
        self.hides_rows = balanced_rank > self.rank
        self.basis = self.left[:, : self.rank]
        self.is_in_doubt = self.hides_rows or rank_is_in_doubt(self.values, dtype)


class _WideSystem:
    """With a ridge, x is the first part of the shortest solution of [A, √ridge·I] (x, slack) = b."""

    def __init__(self, problem: Problem, tiers: Tiers, damping: Tiers) -> None:
        self.problem, self.damping, self.b = problem, damping, problem.A.placed(problem.b, "host")
        self.range = ColumnSpace(tiers, problem.A.dtype)
        self.tiers = {exponent: rows / self.range.row_sizes for exponent, rows in tiers.items()}

    def _residual(self, x: np.ndarray) -> np.ndarray:
        return self.b - times(self.problem.A, x, "host")

    def _refined(self, solver: Solver) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return x, x in the units of the tiers, and the ridge's part of b."""
        A, b, space = self.problem.A, self.b, self.range
        sizes, damping = space.row_sizes[:, None], math.sqrt(self.problem.ridge)
        state = [np.zeros((height, b.shape[1])) for height in (A.shape[1], A.shape[1], len(b))]
        misfit = space.basis.T @ (b / sizes)
        for _ in range(_MOST_ROUNDS):
            weights = {exponent: w / sizes for exponent, w in solver(space.basis @ misfit).items()}
            slack = sum((damping * rows @ weights[e] for e, rows in self.damping.items()), 0 * b)
            trial = [old + step for old, step in zip(state, (*solution_for(A, weights), slack), strict=True)]
            if not all(np.isfinite(part).all() for part in trial):
                break
            state = trial
            misfit = space.basis.T @ ((self._residual(state[0]) - state[2]) / sizes)
            # Chasing rounding along a weak direction would bring in more of it along the strong ones.
            noise = np.finfo(float).eps * (space.values[0] * norms(state[1]) + norms(b / sizes))
            misfit[np.abs(misfit) <= 2 * noise / math.sqrt(len(misfit))] = 0
            if norms(misfit / np.where(noise, noise, 1)).max() <= 2:
                break
        return state[0], state[1], state[2]

    def _judged(self, residual: np.ndarray, x_norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, space = self.problem, self.range
        n, dtype, sizes = len(residual), problem.A.dtype, space.row_sizes[:, None]
        if not (space.is_everything or space.hides_rows):
            test = ConvergenceTest(space.values, problem.b_norms, n, dtype)
            gradient = space.values[:, None] * (space.left.T @ residual)
            return test.uncertainties(x_norms), test.accepts(gradient, x_norms, norms(residual))
        # The least residual is zero, or unknown: all of it counts, in the rows' own units and in equal ones.
        converged = np.ones(len(x_norms), bool)
        for units, size in ((sizes, space.values[0]), (1.0, np.linalg.norm(space.factor))):
            misfit = norms(residual / units)
            test = ConvergenceTest(np.array([size]), norms(self.b / units), n, dtype)
            converged &= test.accepts(size * misfit[None], x_norms, misfit)
        return test.uncertainties(x_norms), converged

    def solve(self, solver: Solver) -> Solution:
        problem = self.problem
        x, scaled, slack = self._refined(solver)
        x = problem.representable(x)
        residual = self._residual(x)
        x_norms = np.hypot(norms(scaled), norms(slack))
        lengths = norms(residual)
        return Solution(x, lengths, problem.objectives(x, lengths), *self._judged(residual - slack, x_norms))


def solve_wide(problem: Problem) -> Solution:
    A, sizes = problem.A, problem.b_norms
    if not (tiers := tiers_of(A)):
        return Solution.for_zero_matrix(A.shape[1], sizes)
    damping = tiers_of(on_numpy(A, math.sqrt(problem.ridge) * np.eye(A.shape[0]))) if problem.ridge else {}
    system = _WideSystem(problem, merged(tiers, damping), damping)
    shortest = system.solve(shortest_solver(system.tiers, system.range.basis, A.dtype))
    cancels = shortest.uncertainties > 2 * np.finfo(A.dtype).eps ** 0.75 * sizes
    if problem.ridge or len(tiers) == 1 or (shortest.converged & ~cancels).all():
        return shortest
    return shortest.unless_worse_than(system.solve(balanced_solver(system.tiers, system.range.basis)))
