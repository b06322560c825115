"""One pool of threads for the kernels: how many may run, and how they survive a fork."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba

from cgpu._base.matrix import Sparse, spans
from cgpu._base.optional import imported_name
from cgpu.backends._blas import blas_threads
from cgpu.backends._numba import tuning

Span = tuple[int, int]
Task = TypeVar("Task")
Result = TypeVar("Result")

_current = threading.local()  # holds the job that a thread is working for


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


class _Abandoned(Exception):
    """Ends a task whose job has failed, or been interrupted, on another thread."""


class _Job:
    """Tasks that any thread may take. It counts its own workers, as a helper may be queued though `submit` failed."""

    def __init__(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> None:
        self._function: Any = function
        self._waiting, self._working, self._changed = list(enumerate(tasks))[::-1], 0, threading.Condition()
        self.results: dict[int, Any] = {}
        self.failure: BaseException | None = None

    def work(self) -> None:
        outer = getattr(_current, "job", None)
        with self._changed:
            self._working += 1
        try:
            _current.job = self
            while not self.failure:
                try:
                    number, task = self._waiting.pop()
                except IndexError:
                    return
                self.results[number] = self._function(task)
        except BaseException as error:
            if not self.failure or isinstance(error, KeyboardInterrupt):
                self.failure = error
        finally:
            _current.job = outer
            with self._changed:
                self._working -= 1
                self._changed.notify_all()

    def wait(self) -> None:
        with self._changed:
            while self._working:
                self._changed.wait(0.05)  # a signal that another thread received is handled only when this one wakes

    def close(self) -> None:
        """Stop the workers, and let go of all that a helper which is still queued would keep alive."""
        self.failure = _Abandoned()
        self.wait()
        self._function, self._waiting, self.results = None, [], {}


def interruptible(steps: Iterable[Task]) -> Iterator[Task]:
    """The steps of a long task. Ctrl-C reaches only the main thread, so the others must look for it between steps."""
    job = getattr(_current, "job", None)
    for step in steps:
        if job and job.failure:
            raise _Abandoned
        yield step


def brief_runs(span: Span, nanoseconds_each: float, multiple: int = 1) -> Iterator[Span]:
    """The span in interruptible runs, as a kernel cannot be stopped once it is called."""
    length = max(1, int(tuning.LONGEST_KERNEL / max(nanoseconds_each, 1) / multiple)) * multiple
    return interruptible(spans(span[1], length, span[0]))


def run(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """`function` of each task, in order. The calling thread works too, so a busy pool cannot stall it."""
    if len(tasks) == 1:
        return [function(tasks[0])]
    job = _Job(function, tasks)
    try:
        with contextlib.suppress(RuntimeError):  # no new threads at interpreter exit, or at the system's limit
            for _ in range(min(thread_limit(), len(tasks)) - 1):
                _pool().submit(job.work)
        job.work()
        job.wait()
        if job.failure:
            raise job.failure
        return [job.results[number] for number in range(len(tasks))]
    finally:
        job.close()
