"""How far a solver pushes its factors on along their last step."""

from __future__ import annotations

_MOST_WEIGHT = 0.95


class Momentum:
    """The weight of a push grows as in Nesterov's method, until the solver restarts it."""

    def __init__(self) -> None:
        self._steps, self._most_weight, self._speed = 0, _MOST_WEIGHT, 0.0
        self.plain_sweeps = 0.0
        """How many sweeps without a push would have gone as far as those so far, along a slow direction."""

    @property
    def weight(self) -> float:
        return min(self._steps / (self._steps + 1), self._most_weight)

    def count_sweep(self) -> None:
        """A sweep has been made from a push by the present weight."""
        self._speed = 1 + self.weight * self._speed
        self.plain_sweeps += self._speed
        self._steps += 1

    def restart(self, caution: float = 0.0) -> None:
        """From now on, the weight stays lower by `caution`."""
        self._steps, self._most_weight = 0, max(0.0, self._most_weight - caution)

    @property
    def is_spent(self) -> bool:
        """Whether caution has left no push at all."""
        return not self._most_weight
