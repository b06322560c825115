"""How far a solver extrapolates its factors along their last step."""

from __future__ import annotations

_MOST_WEIGHT = 0.95


class Momentum:
    """The weight of the extrapolation grows as in Nesterov's method, until the solver restarts it."""

    def __init__(self) -> None:
        self._steps, self._most_weight, self._speed = 0, _MOST_WEIGHT, 0.0
        self.plain_iterations = 0.0
        """How many iterations without extrapolation would have gone as far as those so far, along a slow direction."""

    @property
    def weight(self) -> float:
        return min(self._steps / (self._steps + 1), self._most_weight)

    def count_iteration(self) -> None:
        """Record that an iteration was extrapolated by the present weight."""
        self._speed = 1 + self.weight * self._speed
        self.plain_iterations += self._speed
        self._steps += 1

    def restart(self, caution: float = 0.0) -> None:
        """Start again from no extrapolation. From now on, the weight stays lower by `caution`."""
        self._steps, self._most_weight = 0, max(0.0, self._most_weight - caution)
