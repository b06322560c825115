"""Watches a running fit: it shows its progress, and counts its work against a budget."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from cgpu._base.progress import Progress


class OverBudget(Exception):
    """A fit that went to numpy for being small has turned out not to be."""


@dataclass
class Monitor:
    progress: Progress
    budget: float | None
    """How much more work may be done that numba would have saved, if that is limited."""
    may_overrun: Callable[[], bool]
    """It is asked only when the budget is spent, as the answer may take an import."""

    def spend(self, cost: float) -> None:
        """Work is counted and not timed, so that a fit always changes backend at the same point."""
        if self.budget is None:
            return
        self.budget -= cost
        if self.budget < 0:
            self.budget = None
            if not self.may_overrun():
                raise OverBudget
