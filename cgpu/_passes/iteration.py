"""The one driver of the iterative solvers. It makes the steps, reports progress, and warns if they did not converge."""

from __future__ import annotations

import abc
import enum
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from cgpu._base.faults import warn

from .home import Home, report


class Status(enum.Enum):
    RUNNING = enum.auto()
    CONVERGED = enum.auto()
    STALLED = enum.auto()
    """More steps would not help, although the stopping test is not met."""
    AT_LIMIT = enum.auto()


class Figure(NamedTuple):
    """What the progress bar shows."""

    name: str
    value: float
    fraction_done: float


class Solver(abc.ABC):
    """The state of an iterative method. The driver keeps `iterations` and `status` up to date."""

    iterations = 0
    status = Status.RUNNING
    figure: Figure | None = None

    @abc.abstractmethod
    def step(self) -> None:
        """Make one iteration."""

    @abc.abstractmethod
    def stopping_test(self) -> Status:
        """Judge the present state. It is called before the first step, and after each."""

    @abc.abstractmethod
    def complaint(self) -> str | None:
        """Return the warning for a solver that has stopped without converging, or None if that was asked for."""


AnySolver = TypeVar("AnySolver", bound=Solver)


def _step_each(solvers: list[AnySolver]) -> None:
    for solver in solvers:
        solver.step()


def warn_of_no_convergence(message: str) -> None:
    from sklearn.exceptions import ConvergenceWarning

    warn(message, ConvergenceWarning)


def solve_all(
    X: Home | None, solvers: Iterable[AnySolver], max_iter: int, at_once: int = 1,
    step_together: Callable[[list[AnySolver]], None] = _step_each, *, is_trial: bool = False,
) -> Iterator[tuple[int, AnySolver]]:  # fmt: skip
    """Run `at_once` solvers at a time, and yield each with its number as it stops. Another then takes its place.

    One warning at the end covers all that did not converge. A trial gives none, as its caller reads the status.
    Progress goes to X's bar.
    """
    waiting, running, complaints, count = enumerate(solvers), list[tuple[int, AnySolver]](), [], 0
    arrivals = list(itertools.islice(waiting, at_once))
    while arrivals or running:
        if not arrivals:
            step_together([solver for _, solver in running])
            for _, solver in running:
                solver.iterations += 1
            arrivals, running = running, []
        number, solver = arrivals.pop(0)
        solver.status = solver.stopping_test()
        if X and solver.figure and not running:
            report(X, solver.iterations, *solver.figure)
        if solver.status is Status.RUNNING and solver.iterations < max_iter:
            running.append((number, solver))
            continue
        solver.status = Status.AT_LIMIT if solver.status is Status.RUNNING else solver.status
        if solver.status is not Status.CONVERGED and not is_trial and (complaint := solver.complaint()):
            complaints.append(complaint)
        count += 1
        yield number, solver
        del solver  # before the next one takes its memory
        arrivals += itertools.islice(waiting, 1)
    if complaints:
        warn_of_no_convergence(complaints[0] + f" ({len(complaints)} of {count} fits)" * (count > 1))


def solve(X: Home | None, solver: AnySolver, max_iter: int, *, is_trial: bool = False) -> AnySolver:
    """Run one solver until it stops, or has made `max_iter` iterations in all."""
    for _ in solve_all(X, [solver], max_iter, is_trial=is_trial):
        pass
    return solver
