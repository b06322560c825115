"""What counts as rank, and as a solution. Both are judged on A with its columns scaled alike."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_RESOLUTION = 32 * float(np.finfo(np.float64).eps)  # of singular values, as a fraction of the largest
_ACCEPTED = 16  # backward error, in roundoffs
_EXCESS_OVER_RESIDUAL, _EXCESS_OVER_B = 1e-2, 1e-3
_BEYOND_CHANCE = 25  # times the fraction of a random residual that a random direction explains


def rank_cutoff(dtype: np.dtype) -> float:
    """Singular values below this fraction of the largest count as rounding."""
    return max(1e-13, 4 * float(np.finfo(dtype).eps))


def rank_of(values: np.ndarray, dtype: np.dtype) -> int:
    return int((values > rank_cutoff(dtype) * values.max(initial=0)).sum())


def rank_is_in_doubt(values: np.ndarray, dtype: np.dtype) -> bool:
    """Tell whether a value below the cutoff is larger than rounding makes them."""
    noise = max(_RESOLUTION, float(np.finfo(dtype).eps)) * values.max(initial=0)
    return bool((values[rank_of(values, dtype) :] > noise).any())


def norms(M: np.ndarray) -> np.ndarray:
    """Return the norms of the columns, without overflow."""
    largest = np.abs(M).max(axis=0, initial=0)
    return largest * np.linalg.norm(M / np.where(largest, largest, 1), axis=0)


@dataclass(frozen=True)
class Solution:
    """Each array has an entry, or a column, for each right-hand side."""

    x: np.ndarray
    residual_norms: np.ndarray
    objectives: np.ndarray
    """The residual norms, with the ridge term."""
    uncertainties: np.ndarray
    """How much rounding x may add to those."""
    converged: np.ndarray

    @classmethod
    def for_zero_matrix(cls, d: int, b_norms: np.ndarray) -> Solution:
        """Return x = 0, which leaves all of b."""
        sides = len(b_norms)
        return cls(np.zeros((d, sides)), b_norms, b_norms, np.zeros(sides), np.ones(sides, bool))

    def unless_worse_than(self, other: Solution) -> Solution:
        """Keep this solution for each right-hand side, unless the other converged where we did not, or fits better
        beyond rounding.
        """
        fits = self.objectives + self.uncertainties / _ACCEPTED <= other.objectives + other.uncertainties
        ours = np.where(self.converged == other.converged, fits, self.converged)
        return Solution(*(np.where(ours, mine, getattr(other, name)) for name, mine in vars(self).items()))


@dataclass(frozen=True)
class ConvergenceTest:
    """Knows the singular values of A or of a sketch of it, the negligible ones too, and the norms of b.

    A `gradient` is Aᵀr in the basis of the right singular vectors. It must come from A itself and have a row
    for every value, so that a direction wrongly taken for null still shows.
    """

    values: np.ndarray
    b_norms: np.ndarray
    rows: int
    dtype: np.dtype

    @property
    def roundoff(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def _size(self, x_norms: np.ndarray) -> np.ndarray:
        return np.hypot(self.values[0] * x_norms, self.b_norms)

    def backward_errors(self, gradient: np.ndarray, x_norms: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Karlson and Waldén's estimate, in roundoffs, along as many directions as the gradient has."""
        size = self._size(x_norms)
        size = np.where(size, size, 1)
        damping = np.hypot(self.values[: len(gradient), None], self.values[0] * residuals / size)
        return norms(gradient / np.where(damping, damping, 1)) / (size * self.roundoff)

    def uncertainties(self, x_norms: np.ndarray) -> np.ndarray:
        return _ACCEPTED * self.roundoff * self._size(x_norms) + self.roundoff**0.75 * self.b_norms

    def accepts(self, gradient: np.ndarray, x_norms: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        rank, resolved = (
            rank_of(self.values, self.dtype),
            int((self.values > _RESOLUTION * self.values[0]).sum()),
        )
        removable = gradient[:resolved] / self.values[:resolved, None]
        # A huge x has a small backward error however badly it fits, so the fit is checked too.
        fits = norms(removable[:rank]) + self.roundoff * self._size(x_norms) <= np.maximum(
            _EXCESS_OVER_RESIDUAL * residuals, _EXCESS_OVER_B * self.b_norms
        )
        by_chance = residuals * np.sqrt(_BEYOND_CHANCE * (resolved - rank) / max(1, self.rows - rank))
        nothing_dropped = norms(removable[rank:]) <= by_chance + self.uncertainties(x_norms)
        return fits & nothing_dropped & (self.backward_errors(gradient, x_norms, residuals) <= _ACCEPTED)
