"""Runs the solver of a problem's loss, and fits the weights at the end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes.dense.formulas import cast, column_sums, evaluated, same

from . import frobenius, kullback_leibler
from .passes import Sides, side_by_side
from .problem import COLUMNS, ROWS, FactorPair, NMFProblem
from .weights import fit_weights, penalised_weights

SOLVERS = {"frobenius": frobenius.solve, "kullback-leibler": kullback_leibler.solve}


def solved(sides: Sides, problem: NMFProblem, start: list[Array]) -> FactorPair:
    return next(side_by_side(sides, problem.loss, [SOLVERS[problem.loss](sides, problem, start)]))[1]


def _weights_of_counts(sides: Sides, problem: NMFProblem, U: Array, near: Array | None) -> FactorPair:
    """The sweeps see factors of sum one, so that one floor suits all their weights. A penalty needs the true sizes."""
    sums = to_host(column_sums(same, U, dtype=np.float64))
    sizes = np.ones(len(sums)) if any(problem.penalties[COLUMNS]) else np.where(sums, sums, 1)
    if near is None:
        V = evaluated(np.multiply, sides.data.column_masses[:, None], np.ones(len(sums)))
    else:
        V = evaluated(np.multiply, near, sizes, dtype=np.float64)
    fit = solved(sides, replace(problem, holds_U=True), [evaluated(np.divide, U, sizes, dtype=np.float64), V])
    return fit._replace(factors=[U, evaluated(np.divide, fit.factors[COLUMNS], sizes, dtype=np.float64)])


def best_weights(sides: Sides, problem: NMFProblem, U: Array, near: Array | None = None) -> tuple[FactorPair, float]:
    """The V that goes best with U, and the loss without its penalties. V depends on `near` only to the tolerance."""
    data = sides.data
    if problem.loss == "kullback-leibler":
        fit = _weights_of_counts(sides, problem, U, near)
        return fit, kullback_leibler.divergence(data, fit.factors)
    if any(penalty := problem.penalties[COLUMNS]):
        H, error = penalised_weights(data, U, penalty)
    else:
        H, error = fit_weights(data, U, None if near is None else evaluated(np.greater, near, 0, dtype=bool).T)
    return FactorPair([U, H.T], 1, converged=True), error**2 * data.total / 2


def factorised(sides: Sides, problem: NMFProblem, start: list[Array]) -> tuple[FactorPair, float]:
    """Both factors, and the loss. U is as X's dtype holds it, so that V is what later calls would find for it."""
    fit = solved(sides, problem, start)
    U = cast(fit.factors[ROWS], sides.data.X.dtype)
    last, loss = best_weights(sides, problem, U, fit.factors[COLUMNS])
    return fit._replace(factors=[U, last.factors[COLUMNS]]), loss
