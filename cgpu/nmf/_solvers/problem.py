"""What a solver is asked for: X ≈ W @ H.T, with nonnegative weights W and components H. Both have k columns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cgpu._base.arguments import check_count, check_positive

if TYPE_CHECKING:
    from .loss import Loss

_BISECTIONS = 60


class ColumnSums(NamedTuple):
    """Of a factor's entries and of their squares, on the host."""

    entries: np.ndarray
    squares: np.ndarray


class Penalty(NamedTuple):
    """It adds l1·Σx + ½·l2·Σx² over a factor's entries to the loss."""

    l1: float = 0.0
    l2: float = 0.0

    def terms(self, sums: ColumnSums) -> tuple[np.ndarray, np.ndarray]:
        """Return both terms, for each column."""
        return self.l1 * sums.entries, self.l2 / 2 * sums.squares


@dataclass(frozen=True)
class NMFProblem:
    loss: Loss
    tol: float = 1e-4
    max_iter: int = 500
    on_weights: Penalty = field(default_factory=Penalty)
    on_components: Penalty = field(default_factory=Penalty)
    sum_to_one: bool = False
    """Whether each sample's weights must sum to one."""
    keeps_zeros: bool = False
    """Whether the zeros of a given start must stay zero."""

    @property
    def is_penalised(self) -> bool:
        return any(self.on_weights) or any(self.on_components)

    def penalty_of(self, weights: ColumnSums, components: ColumnSums) -> float:
        return float(np.sum(self.on_weights.terms(weights)) + np.sum(self.on_components.terms(components)))

    def best_balance(self, weights: ColumnSums, components: ColumnSums) -> np.ndarray | None:
        """Return the factors by which to multiply the weights, and divide the components, for the least penalty.

        There is no least unless both are penalised.
        """
        if not (any(self.on_weights) and any(self.on_components)):
            return None
        (w1, w2), (h1, h2) = self.on_weights.terms(weights), self.on_components.terms(components)
        low, high = np.full(len(w1), -20.0), np.full(len(w1), 20.0)
        for _ in range(_BISECTIONS):  # the penalty is convex in the logarithm
            ratio = np.exp(middle := (low + high) / 2)
            rises = w1 * ratio + 2 * w2 * ratio**2 > h1 / ratio + 2 * h2 / ratio**2
            low, high = np.where(rises, low, middle), np.where(rises, middle, high)
        return np.where((w1 + w2 > 0) & (h1 + h2 > 0), np.exp(low), 1)


def checked_problem(loss: Loss, tol: float, max_iter: int) -> NMFProblem:
    """Return a problem with valid limits. A tolerance of zero asks for all `max_iter` iterations."""
    return NMFProblem(loss, 0.0 if tol == 0 else check_positive("tol", tol), check_count("max_iter", max_iter))
