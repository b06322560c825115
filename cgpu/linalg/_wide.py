"""Least squares with more columns than rows: the seminormal equations over tiers of columns, refined."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from .._passes import fetch, home_of
from .._passes.products import times
from .._passes.triangular import stacked_factor
from ._accuracy import Judge, Solution, norms, rank_is_in_doubt, rank_of
from ._problem import Problem
from ._tiers import (
    Solver,
    Tiers,
    balanced_solver,
    merged,
    shortest_solver,
    solution_for,
    tiers_of,
)

_MOST_ROUNDS = 10
_WELL_CONDITIONED = 1e6  # below this, any basis serves as well as the singular vectors


class Range:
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
        self.problem, self.damping, self.b = problem, damping, fetch(problem.A, problem.b)
        self.range = Range(tiers, problem.A.dtype)
        self.tiers = {exponent: rows / self.range.row_sizes for exponent, rows in tiers.items()}

    def _residual(self, x: np.ndarray) -> np.ndarray:
        return self.b - fetch(self.problem.A, times(self.problem.A, x))

    def _refined(self, solver: Solver) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, x in the units of the tiers, and the ridge's share of b."""
        A, b, range_ = self.problem.A, self.b, self.range
        sizes, damping = range_.row_sizes[:, None], math.sqrt(self.problem.ridge)
        state = [np.zeros((height, b.shape[1])) for height in (A.shape[1], A.shape[1], len(b))]
        misfit = range_.basis.T @ (b / sizes)
        for _ in range(_MOST_ROUNDS):
            weights = {exponent: w / sizes for exponent, w in solver(range_.basis @ misfit).items()}
            share = sum((damping * rows @ weights[e] for e, rows in self.damping.items()), 0 * b)
            trial = [old + step for old, step in zip(state, (*solution_for(A, weights), share), strict=True)]
            if not all(np.isfinite(part).all() for part in trial):
                break
            state = trial
            misfit = range_.basis.T @ ((self._residual(state[0]) - state[2]) / sizes)
            # Chasing rounding along a weak direction would bring in more of it along the strong ones.
            noise = np.finfo(float).eps * (range_.values[0] * norms(state[1]) + norms(b / sizes))
            misfit[np.abs(misfit) <= 2 * noise / math.sqrt(len(misfit))] = 0
            if norms(misfit / np.where(noise, noise, 1)).max() <= 2:
                break
        return state[0], state[1], state[2]

    def _judged(self, residual: np.ndarray, x_norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, range_ = self.problem, self.range
        n, dtype, sizes = len(residual), problem.A.dtype, range_.row_sizes[:, None]
        if not (range_.is_everything or range_.hides_rows):
            judge = Judge(range_.values, problem.b_norms, n, dtype)
            gradient = range_.values[:, None] * (range_.left.T @ residual)
            return judge.uncertainties(x_norms), judge.accepts(gradient, x_norms, norms(residual))
        # The least residual is zero, or unknown: all of it counts, in the rows' own units and in equal ones.
        converged = np.ones(len(x_norms), bool)
        for units, size in ((sizes, range_.values[0]), (1.0, np.linalg.norm(range_.factor))):
            misfit = norms(residual / units)
            judge = Judge(np.array([size]), norms(self.b / units), n, dtype)
            converged &= judge.accepts(size * misfit[None], x_norms, misfit)
        return judge.uncertainties(x_norms), converged

    def solve(self, solver: Solver) -> Solution:
        problem = self.problem
        x, scaled, share = self._refined(solver)
        x = problem.representable(x)
        residual = self._residual(x)
        x_norms = np.hypot(norms(scaled), norms(share))
        lengths = norms(residual)
        return Solution(x, lengths, problem.objectives(x, lengths), *self._judged(residual - share, x_norms))


def solve_wide(problem: Problem) -> Solution:
    A, sizes = problem.A, problem.b_norms
    if not (tiers := tiers_of(A)):
        return Solution.for_zero_matrix(A.shape[1], sizes)
    damping = (
        tiers_of(home_of(math.sqrt(problem.ridge) * np.eye(A.shape[0]), "numpy")) if problem.ridge else {}
    )
    system = _WideSystem(problem, merged(tiers, damping), damping)
    shortest = system.solve(shortest_solver(system.tiers, system.range.basis, A.dtype))
    cancels = shortest.uncertainties > 2 * np.finfo(A.dtype).eps ** 0.75 * sizes
    if problem.ridge or len(tiers) == 1 or (shortest.converged & ~cancels).all():
        return shortest
    return shortest.unless_worse_than(system.solve(balanced_solver(system.tiers, system.range.basis)))
