"""The one way into an algorithm: X is adapted, the backend is chosen, and X's home prepares itself."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from cgpu._base.faults import Location
from cgpu._base.progress import Progress
from cgpu._base.types import BackendName
from cgpu._inputs import as_matrix
from cgpu.backends._blas import serial_blas
from cgpu.backends._choice import choose_execution, count_time
from cgpu.backends._costs import SMALL_FIT, SMALL_PRODUCT, Effort, Operand

from .home import Home, Setting, new_home

Result = TypeVar("Result")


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
    execution = choose_execution(
        matrix, backend, is_small=lambda: cost <= (SMALL_FIT if product_cost is None else SMALL_PRODUCT)
    )
    home = new_home(matrix, Setting(execution, Location(name)))
    if execution.is_small_job:
        start = time.perf_counter()
        home.resources.callback(lambda: count_time(time.perf_counter() - start))
    return home.T if transposed else home


def run_algorithm(algorithm: Callable[[Home], Result], home: Home, title: str) -> Result:
    """Run an algorithm that makes several passes over X. The title is that of its progress bar.

    If a GPU runs out of memory, the algorithm starts again on pieces of X. So it must change nothing until it ends.
    """
    execution = home.setting.execution
    # The number of BLAS threads would affect the last bits of the small steps between the passes.
    threads = serial_blas() if execution.deterministic else contextlib.nullcontext()
    with threads, Progress(title, execution.progress) as progress, home:
        return home.sibling(home.matrix, replace(home.setting, progress=progress)).run_algorithm(algorithm)
