"""One pool of threads for the kernels: how many may run, and how they survive a fork."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numba

from cgpu._base.matrix import Sparse
from cgpu._base.optional import imported_name
from cgpu.backends._blas import blas_threads
from cgpu.backends._numba import tuning

Span = tuple[int, int]
Task = TypeVar("Task")
Result = TypeVar("Result")


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, numba.config.NUMBA_NUM_THREADS), "cgpu")


if hasattr(os, "register_at_fork"):  # threads do not carry over
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _container_quota() -> int:
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    except (OSError, ValueError):
        return sys.maxsize


def thread_limit() -> int:
    """NUMBA_NUM_THREADS if set, else the least of the usual limits; `numba.set_num_threads` lowers both."""
    limits = [numba.config.NUMBA_NUM_THREADS]
    # Asking numba before the user has would start its own thread pool, which may not survive a fork.
    if imported_name("numba.np.ufunc.parallel", "_is_initialized"):
        limits.append(numba.get_num_threads())
    if "NUMBA_NUM_THREADS" not in os.environ:
        limits.append(_container_quota())
        if hasattr(os, "sched_getaffinity"):
            limits.append(len(os.sched_getaffinity(0)))
        if (openmp := os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()).isdigit():
            limits.append(int(openmp))
        limits.extend(blas_threads())
    return max(1, min(limits))


def blas_is_within_limit() -> bool:
    """Whether BLAS, left to itself, would use no more threads than cgpu may."""
    return max(blas_threads(), default=sys.maxsize) <= thread_limit()


def task_count(work: float, deterministic: bool) -> int:
    """Into how many tasks to cut `work` nanoseconds. A deterministic cut ignores the machine."""
    worthwhile = int(work // tuning.WORK_PER_THREAD)
    if worthwhile < 2:
        return 1
    return min(worthwhile, tuning.DETERMINISTIC_TASKS if deterministic else thread_limit())


def split(length: int, parts: int, multiple: int = 1) -> list[tuple[int, int]]:
    """At most `parts` near-equal, non-empty ranges that start on multiples of `multiple`."""
    units = -(-length // multiple)
    parts = max(1, min(parts, units))
    return [
        (units * part // parts * multiple, min(length, units * (part + 1) // parts * multiple)) for part in range(parts)
    ]


def split_by_entries(X: Sparse, parts: int) -> list[tuple[int, int]]:
    """Ranges of a CSR's rows, or a CSC's columns, that hold near-equal numbers of entries."""
    cuts = {X.owners(*part)[0] for part in split(len(X.values), parts)[1:]}
    return list(itertools.pairwise(sorted({0, len(X.pointers) - 1, *cuts})))


def run(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`function` of each task, in order. The calling thread works too, so a busy pool cannot stall it."""
    if len(tasks) == 1:
        return [function(tasks[0])]
    results: dict[int, Result] = {}
    waiting = list(enumerate(tasks))[::-1]

    def drain() -> None:
        try:
            while True:
                try:
                    number, task = waiting.pop()
                except IndexError:
                    return
                results[number] = function(task)
        finally:
            waiting.clear()

    helpers = []
    with contextlib.suppress(RuntimeError):  # no new threads at interpreter exit, or at the system's limit
        for _ in range(min(thread_limit(), len(tasks)) - 1):
            helpers.append(_pool().submit(drain))
    try:
        drain()
    finally:
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in filter(None, errors):
        raise error
    return [results[number] for number in range(len(tasks))]
