"""When an NMF has settled. Its error cannot tell: on real data that is mostly noise, and flat long before."""

from __future__ import annotations

import math

import numpy as np

from cgpu._base.faults import warn
from cgpu._base.progress import fraction_of_the_way
from cgpu._base.types import Array
from cgpu._passes.dense.blocks import column_dots, downloaded, like
from cgpu._passes.dense.formulas import column_sums

from .momentum import Momentum

WINDOW = 5
"""The sweeps over which the factors' movement is measured."""
_TURN_PER_TOL = 4


def _largest_turn(now: Array, before: Array) -> float:
    """The largest distance between a column's two directions. It is found from their difference, to keep its digits."""
    lengths, earlier = np.sqrt(downloaded(column_dots(now, now), column_dots(before, before)))
    gains = like(now, lengths / np.where(earlier, earlier, 1))
    (squares,) = downloaded(column_sums(lambda now, gain, before: np.square(now - gain * before), now, gains, before))
    return float((np.sqrt(squares) / np.where(lengths, lengths, 1)).max())


class MovementRule:
    """The factors have settled when no column of either turns by more than 4·tol radians for each plain sweep.

    A pushed sweep counts for as many plain ones as it saves, so the rule is as strict just after a restart of the push
    as it is at full speed. It keeps the factors that it is shown, which therefore must not be changed in place.
    """

    def __init__(self, tol: float, factors: list[Array], momentum: Momentum, windows: int = 1) -> None:
        """It must hold for so many `windows` in a row."""
        self._allowed, self._before, self._momentum = _TURN_PER_TOL * tol, list(factors), momentum
        self._first = self._latest = math.inf
        self._sweeps_before, self._windows, self._calm_windows = 0.0, windows, 0

    def start_window(self, factors: list[Array]) -> None:
        self._before, self._sweeps_before = list(factors), self._momentum.plain_sweeps

    def is_met(self, factors: list[Array]) -> bool:
        """To be asked at the end of each window."""
        sweeps = self._momentum.plain_sweeps - self._sweeps_before
        # The shorter factor is quicker to measure, and mostly tells the answer.
        for now, before in sorted(zip(factors, self._before, strict=True), key=lambda pair: len(pair[0])):
            self._latest = 0.0 if now is before else _largest_turn(now, before) / sweeps
            if not self._latest < self._allowed:
                break
        self._first = self._latest if self._first == math.inf else self._first
        self.start_window(factors)
        self._calm_windows = self._calm_windows + 1 if self._latest < self._allowed else 0
        return self._calm_windows >= self._windows

    @property
    def fraction_done(self) -> float:
        is_known = self._allowed and self._first < math.inf
        return fraction_of_the_way(self._first, self._latest, self._allowed) if is_known else 0.0


def warn_of_limit(max_iter: int) -> None:
    from sklearn.exceptions import ConvergenceWarning

    # It begins as scikit-learn's does, so that a script's filters still apply.
    message = f"Maximum number of iterations {max_iter} reached. Increase it to improve convergence."
    warn(f"{message} The factors have not settled.", ConvergenceWarning)
