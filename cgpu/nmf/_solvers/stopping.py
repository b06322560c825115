"""When an NMF has converged. Its error cannot tell: on real data that is mostly noise, and is flat long before."""

from __future__ import annotations

import math

import numpy as np

from cgpu._base.progress import fraction_of_the_way
from cgpu._base.types import Array
from cgpu._passes.dense.blocks import column_dots
from cgpu._passes.dense.formulas import evaluated

WINDOW = 5
"""The iterations over which the factors' movement is measured."""
_ANGLE_PER_TOL = 4


def movement(now: Array, before: Array, emphasis: Array | None) -> list[Array]:
    """Return sums over the rows from which `largest_angle` follows. They come from the difference, to keep its digits.

    `emphasis` is a column that scales the rows.
    """
    if emphasis is not None:
        now, before = (evaluated(np.multiply, each, emphasis) for each in (now, before))
    change = evaluated(np.subtract, now, before)
    return [column_dots(change, change), column_dots(change, before), column_dots(before, before)]


def largest_angle(sums: np.ndarray) -> float:
    """Return the largest change in the direction of a column, in radians if it is small."""
    changes, overlaps, lengths = sums.astype(np.float64)
    across = np.maximum(changes - overlaps**2 / np.where(lengths, lengths, 1), 0)
    new_lengths = np.maximum(lengths + 2 * overlaps + changes, changes * np.finfo(np.float32).eps)
    return math.sqrt((across / np.where(new_lengths, new_lengths, 1)).max())


class MovementRule:
    """The factors have converged when no column's direction changes by more than 4·tol radians per iteration.

    An extrapolated iteration counts for as many plain ones as it saves. So the rule is as strict just after a restart
    of the momentum as it is at full speed.
    """

    def __init__(self, tol: float, windows: int) -> None:
        """Set up the rule. The rule must hold for so many `windows` in a row."""
        self._allowed, self._windows = _ANGLE_PER_TOL * tol, windows
        self._first = self._latest = math.inf
        self._iterations_before, self._calm_windows = 0.0, 0

    def allows(self, angle: float, plain_iterations: float) -> bool:
        """Tell whether a window that ends after so many iterations may have that angle."""
        return angle < self._allowed * (plain_iterations - self._iterations_before)

    def end_window(self, angle: float, plain_iterations: float) -> None:
        self._latest, self._iterations_before = angle / (plain_iterations - self._iterations_before), plain_iterations
        self._first = self._latest if self._first == math.inf else self._first
        self._calm_windows = self._calm_windows + 1 if self._latest < self._allowed else 0

    @property
    def is_met(self) -> bool:
        return self._calm_windows >= self._windows

    @property
    def fraction_done(self) -> float:
        is_known = self._allowed and self._first < math.inf
        return fraction_of_the_way(self._first, self._latest, self._allowed) if is_known else 0.0
