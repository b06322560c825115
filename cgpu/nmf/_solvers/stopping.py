"""When an NMF has settled. Its error cannot tell: on real data that is mostly noise, and flat long before."""

from __future__ import annotations

import math

import numpy as np

from cgpu._base.faults import warn
from cgpu._base.progress import fraction_of_the_way
from cgpu._base.types import Array
from cgpu._passes.blocks import column_dots, downloaded, like
from cgpu._passes.formulas import column_sums, row_major

WINDOW = 5
"""The sweeps over which the factors' movement is measured."""
_TURN_PER_TOL = 50


def _largest_turn(now: Array, before: Array) -> float:
    """The largest distance between a column's two directions. It is found from their difference, to keep its digits."""
    lengths, earlier = np.sqrt(downloaded(column_dots(now, now), column_dots(before, before)))
    gains = like(now, lengths / np.where(earlier, earlier, 1))
    (squares,) = downloaded(column_sums(lambda now, gain, before: np.square(now - gain * before), now, gains, before))
    return float((np.sqrt(squares) / np.where(lengths, lengths, 1)).max())


class MovementRule:
    """The factors have settled when no column of either has turned by more than 50·tol radians in a window."""

    def __init__(self, tol: float, factors: list[Array]) -> None:
        self._allowed, self._before = _TURN_PER_TOL * tol, [row_major(factor) for factor in factors]
        self._first = self._latest = math.inf

    def is_met(self, factors: list[Array]) -> bool:
        """To be asked at the end of each window."""
        self._latest = max(map(_largest_turn, factors, self._before))
        self._first = self._latest if self._first == math.inf else self._first
        self._before = [row_major(factor) for factor in factors]
        return self._latest < self._allowed

    @property
    def fraction_done(self) -> float:
        is_known = self._allowed and self._first < math.inf
        return fraction_of_the_way(self._first, self._latest, self._allowed) if is_known else 0.0


def warn_of_limit(max_iter: int) -> None:
    from sklearn.exceptions import ConvergenceWarning

    # It begins as scikit-learn's does, so that a script's filters still apply.
    message = f"Maximum number of iterations {max_iter} reached. Increase it to improve convergence."
    warn(f"{message} The factors have not settled.", ConvergenceWarning)
