"""The exact linear SVM with the squared hinge loss, one class against the rest.

Each class minimises ½‖w‖² + Σᵢ costᵢ·max(0, 1 − signᵢ·wᵀyᵢ)², where yᵢ is row i of X with one more entry, the bias.
Its coefficients w are a column, whose last entry times the bias is the intercept.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class SVMProblem:
    labels: np.ndarray
    """Each sample's class, counted from 0."""
    own: np.ndarray
    rest: np.ndarray
    """A sample costs `own` in its class's problem, and `rest` in the others."""
    classes: np.ndarray
    """Those that have a problem. With two classes that is the second alone."""
    tol: float
    """Of the objective."""
    max_iter: int
    seed: int
    bias: float = 1.0
    rank: int = 256
    """The most that the preconditioner may have."""

    @cached_property
    def least_cost(self) -> float:
        return float(min(each.min(initial=np.inf, where=each > 0) for each in (self.own, self.rest)))

    def without_features(self, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each class, the last coefficient and the objective of the best model that
        has only an intercept.
        """
        count = int(self.classes.max()) + 1
        positive = np.bincount(self.labels, self.own, count)[classes]
        negative = np.maximum(self.rest.sum() - np.bincount(self.labels, self.rest, count)[classes], 0)
        last = 2 * self.bias * (positive - negative) / (1 + 2 * self.bias**2 * (positive + negative))
        return last, last**2 / 2 + positive * (1 - self.bias * last) ** 2 + negative * (1 + self.bias * last) ** 2


def one_against_rest(
    labels: np.ndarray, count: int, costs: tuple[np.ndarray, np.ndarray], tol: float, max_iter: int, seed: int,
    **options: Any,
) -> SVMProblem:  # fmt: skip
    """Return the problem for so many classes. With two, every sample has its own cost. `tol` is an estimator's."""
    (own, rest), classes = costs, np.arange(count)[int(count == 2) :]
    return SVMProblem(labels, own, own if count == 2 else rest, classes, tol / 10, max_iter, seed, **options)


class FirstGuess(NamedTuple):
    """Where Newton's method starts, for some classes."""

    coefficients: np.ndarray
    lower_bounds: np.ndarray
    """On each class's objective."""
    epochs: int
