"""Least squares with at least as many rows as columns: precondition by the Gram matrix or a sketch, and refine."""

from __future__ import annotations

import contextlib
import math
from functools import partial
from typing import Literal

import numpy as np

from cgpu._base.chunked import PART_ENTRIES
from cgpu._passes import Home, between_passes
from cgpu._passes.home import on_numpy
from cgpu._passes.statistics import stored_entries
from cgpu.linalg._accuracy import ConvergenceTest, Solution, norms
from cgpu.linalg._embedding import Preconditioner, reduce_system, sketches
from cgpu.linalg._normal import normal_equations

from .problem import Problem
from .refinement import Refinement
from .tiers import shortest_solver, solution_for, tiers_of

_SMALL_FACTOR = 512  # columns, up to which LAPACK gains little from threads


def _sketch_rows(A: Home, approximate: bool) -> int:
    """More rows mean fewer passes. Take them while their QR costs no more than a few passes."""
    d = A.shape[1]
    rows = min(12 * stored_entries(A) // (d * d), 96 * d)
    if approximate:
        return max(rows, 20 * d)
    # Each part of A has a sketch of its own, which should be no larger than the part.
    return min(rows, PART_ENTRIES // d) if A.passes_are_costly else rows


def _shortest_like(A: Home, x: np.ndarray, R: np.ndarray, P: Preconditioner) -> np.ndarray:
    """Return the shortest x with the same `R @ x`, as far as R's rank reaches."""
    rows = P.left.T @ R
    system = on_numpy(A, rows)
    solve, shortest = shortest_solver(tiers_of(system), np.eye(P.rank), A.dtype), np.zeros_like(x)
    for _ in range(3):
        shortest += solution_for(system, solve(rows @ (x - shortest)))[0]
    return np.where(np.isfinite(shortest).all(axis=0), shortest, x)


def _approximate(problem: Problem, reduced: np.ndarray, P: Preconditioner, x: np.ndarray, rows: int) -> Solution:
    d = len(x)
    x = problem.representable(x)
    # The fit to the sketch's own noise shrinks its residual, by as much as it swells the true one.
    lengths = norms(reduced[:, :d] @ x - reduced[:, d:]) / (1 - P.rank / rows)
    test = ConvergenceTest(P.values, problem.b_norms, rows, problem.A.dtype)
    uncertainties = test.uncertainties(norms(x * P.scales[:, None]))
    return Solution(x, lengths, problem.objectives(x, lengths), uncertainties, np.zeros(len(lengths), bool))


def solve_tall(
    problem: Problem, approximate: bool, seed: int
) -> tuple[Solution, int, Literal["normal", "sketch", "direct"]]:
    """Return the solution, the steps that it took, and the method."""
    A, d, iterations = problem.A, problem.A.shape[1], 0
    with between_passes(A) if d <= _SMALL_FACTOR else contextlib.nullcontext():
        if not approximate and (normal := normal_equations(A, problem.b, problem.ridge)):
            P, products = normal
            refinement = Refinement(problem, P, is_exact=True)
            solution, iterations = refinement.run(P.basis @ (P.basis.T @ products)), refinement.iterations
            if solution.converged.all():
                return solution, iterations, "normal"
    for S in sketches(A, _sketch_rows(A, approximate), 8 if approximate else 2, seed):
        reduced = reduce_system(A, problem.b, S)
        R = np.vstack([reduced[:d, :d], math.sqrt(problem.ridge) * np.eye(d if problem.ridge else 0, d)])
        P = Preconditioner(R, A.dtype)
        if S and not approximate and P.lost_rank(A, seed):
            continue
        refinement = Refinement(problem, P)
        finish = partial(_approximate, problem, reduced, P, rows=S.shape[0]) if S and approximate else refinement.run
        solution = finish(P.basis @ (P.left[:d].T @ reduced[:d, d:]))
        # Solving with the columns scaled alike is safe. The shortest x may need large columns to cancel.
        if 0 < P.rank < d:
            solution = finish(_shortest_like(A, solution.x, R, P)).unless_worse_than(solution)
        iterations += refinement.iterations
        if approximate or solution.converged.all():
            break
    return solution, iterations, "sketch" if S else "direct"
