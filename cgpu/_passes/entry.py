"""The one way into an algorithm: X is adapted, the call is settled, and X's home prepares itself."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from cgpu._base.faults import Location
from cgpu._base.notes import LOGGER
from cgpu._base.progress import Progress
from cgpu._base.types import BackendName
from cgpu._inputs import as_matrix
from cgpu.backends._blas import serial_blas
from cgpu.backends._choice import count_time, settle, why_unavailable
from cgpu.backends._costs import LEAST_BUDGET, SMALL_FIT, SMALL_PRODUCT, Effort, Operand

from .home import Home, Setting, new_home
from .monitor import Monitor, OverBudget

Result = TypeVar("Result")

_OVERRUN = 1.25  # a fit may cost this much more than was guessed


def as_real_matrix(X: Any, name: str) -> Any:
    matrix = as_matrix(X, name).matrix
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {matrix.dtype}; take its real part or its absolute value")
    if 0 in matrix.shape:
        raise ValueError(f"{name} has shape {matrix.shape}; it needs at least one row and one column")
    return matrix


def home_of(
    X: Any, backend: BackendName | None = None, name: str = "X", *, transposed: bool = False,
    effort: Callable[[int, int], Effort] = lambda n, d: Effort(1), product_cost: float | None = None,
) -> Home:  # fmt: skip
    """The home of a user's matrix, or of its transpose. It must be real and not empty.

    With no backend named, the `effort` for the home's shape chooses one for the whole job. A single product gives
    its `product_cost` instead.
    """
    matrix = as_real_matrix(X, name)
    operand = Operand.of(matrix, axis=int(transposed))
    cost = effort(operand.rows, operand.columns).cost(operand) if product_cost is None else product_cost
    execution = settle(matrix, backend, is_small=lambda: cost <= (SMALL_FIT if product_cost is None else SMALL_PRODUCT))
    home = new_home(matrix, Setting(execution, Location(name), guessed_cost=cost))
    if execution.is_small_job:
        start = time.perf_counter()
        home.on_exit(lambda: count_time(time.perf_counter() - start))
    return home.T if transposed else home


@contextlib.contextmanager
def _monitored(home: Home, title: str) -> Iterator[Monitor]:
    execution = home.setting.execution
    budget = max(LEAST_BUDGET, _OVERRUN * home.setting.guessed_cost) if execution.is_small_job else None
    # The threads of BLAS would have a say in the last bits of the small steps between the passes.
    threads = serial_blas() if execution.deterministic else contextlib.nullcontext()
    with threads, Progress(title, execution.progress) as progress:
        yield Monitor(progress, budget, may_overrun=lambda: why_unavailable("numba") is not None)


def run_algorithm(algorithm: Callable[[Home], Result], home: Home, title: str) -> Result:
    """Run what makes several passes over X. The title is that of its progress bar.

    The algorithm may be started again, and so must change nothing until it ends: on numba, if a job that seemed small
    passes its budget, and in pieces, if a GPU runs out of memory.
    """
    with _monitored(home, title) as monitor:
        setting = replace(home.setting, monitor=monitor)
        with home, contextlib.suppress(OverBudget):
            return home.with_setting(setting).run_algorithm(algorithm)
        LOGGER.debug("the fit has outgrown its guess, and starts again on numba")
        monitor.budget = None
        execution = setting.execution._replace(backend="numba", is_small_job=False)
        with home:
            return home.with_setting(replace(setting, execution=execution)).run_algorithm(algorithm)
