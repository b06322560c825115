"""What a solver is asked for, and what it gives: X ≈ U @ V.T, with nonnegative factors."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from cgpu._base.arguments import check_count, check_positive
from cgpu._base.types import Array
from cgpu._passes.dense.blocks import column_dots, downloaded, like
from cgpu._passes.dense.formulas import column_sums, evaluated, same

Loss: TypeAlias = Literal["frobenius", "kullback-leibler"]
ROWS, COLUMNS = 0, 1
"""The sides of X. A list of factors has U for the first, and V for the second."""

_BISECTIONS = 60


class Penalty(NamedTuple):
    """It adds l1·Σx + ½·l2·Σx² over a factor's entries to the loss."""

    l1: float = 0.0
    l2: float = 0.0

    def terms(self, factor: Array) -> tuple[np.ndarray, np.ndarray]:
        """Both terms, for each column."""
        sums, squares = downloaded(column_sums(same, factor, dtype=np.float64), column_dots(factor, factor))
        return self.l1 * sums, self.l2 / 2 * squares


@dataclass(frozen=True)
class NMFProblem:
    loss: Loss = "frobenius"
    tol: float = 1e-4
    max_iter: int = 500
    penalties: tuple[Penalty, Penalty] = (Penalty(), Penalty())
    sum_to_one: bool = False
    """Of each row of V."""
    holds_U: bool = False

    def penalty_of(self, factors: list[Array]) -> float:
        pairs = zip(self.penalties, factors, strict=True)
        return sum(float(np.sum(penalty.terms(factor))) for penalty, factor in pairs if any(penalty))

    def best_balance(self, factors: list[Array]) -> np.ndarray | None:
        """By what to multiply each column of U, and divide V's, for the least penalty; if there is a least."""
        if self.holds_U or not all(map(any, self.penalties)):
            return None
        (u1, u2), (v1, v2) = (penalty.terms(factor) for penalty, factor in zip(self.penalties, factors, strict=True))
        low, high = np.full(len(u1), -20.0), np.full(len(u1), 20.0)
        for _ in range(_BISECTIONS):  # the penalty is convex in the logarithm
            ratio = np.exp(middle := (low + high) / 2)
            rises = u1 * ratio + 2 * u2 * ratio**2 > v1 / ratio + 2 * v2 / ratio**2
            low, high = np.where(rises, low, middle), np.where(rises, middle, high)
        return np.where((u1 + u2 > 0) & (v1 + v2 > 0), np.exp(low), 1)


def checked_problem(loss: Loss, tol: float, max_iter: int) -> NMFProblem:
    """A tolerance of zero makes every sweep."""
    return NMFProblem(loss, 0.0 if tol == 0 else check_positive("tol", tol), check_count("max_iter", max_iter))


def rebalanced(factors: list[Array], ratios: np.ndarray) -> list[Array]:
    U, V = factors
    return [evaluated(np.multiply, U, like(U, ratios)), evaluated(np.divide, V, like(V, ratios))]


class PassRequest(NamedTuple):
    """A solver's wish for the pass from which it updates the factor of one side."""

    side: int
    factors: list[Array]
    with_logs: bool = False


class FactorPair(NamedTuple):
    factors: list[Array]
    sweeps: int
    converged: bool


Solver: TypeAlias = Generator[PassRequest, Array, FactorPair]
"""It yields a request for each pass, the columns' and the rows' in turn, so that several can share their passes."""
