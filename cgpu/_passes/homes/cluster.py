"""Runs a solver's repeated passes on a Dask cluster, with each strip of rows on the same worker every time.

A worker gets the pass's small arrays once, and adds up its own strips' results before it sends them. What the pass
keeps for a strip stays on that worker. If a worker dies, its strips move to the others, which rebuild what it kept.
"""

from __future__ import annotations

import collections
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from cgpu._base.matrix import spans

_FAN_IN = 4
_FIRST_WAIT, _LONGEST_WAIT = 1.0, 60.0  # seconds between two looks at which workers are alive
_WAIT_FOR_A_WORKER = 0.1


class _Opaque:
    """Holds a value that Dask is not to search for its own collections."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _open(sealed: _Opaque) -> Any:
    return sealed.value


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _listed(*results: Any) -> list[Any]:
    return list(results)


class Placement:
    """Which worker has each strip of one X."""

    def __init__(self, client: Any, keys: Sequence[Any]) -> None:
        """`keys` name a chunk of each strip. A strip stays with its chunk, unless that worker has over its share."""
        holders, threads = client.sync(client.scheduler.who_has, keys=list(keys)), client.nthreads()
        room = {worker: math.ceil(len(keys) * count / sum(threads.values())) for worker, count in threads.items()}
        self._client, self._workers = client, list[str | None]()
        for key in keys:
            worker = max((each for each in holders.get(key, ()) if room.get(each)), key=room.__getitem__, default=None)
            self._workers.append(worker)
            if worker:
                room[worker] -= 1

    def _assigned(self, strips: Sequence[int]) -> dict[str, list[int]]:
        """The strips by worker. Those that have none go to the least busy."""
        if any(self._workers[strip] is None for strip in strips):
            while not (threads := self._client.nthreads()):
                time.sleep(_WAIT_FOR_A_WORKER)
            loads = collections.Counter(self._workers)
            for strip in (strip for strip in strips if self._workers[strip] is None):
                self._workers[strip] = worker = min(sorted(threads), key=lambda each: loads[each] / threads[each])
                loads[worker] += 1
        by_worker = collections.defaultdict(list)
        for strip in strips:
            by_worker[str(self._workers[strip])].append(strip)
        return by_worker

    def _submit(
        self,
        worker: str,
        function: Callable[..., Any],
        arguments: Sequence[tuple[Any, ...]],
        combine: Callable[..., Any] | None,
    ) -> Any:
        from dask import delayed

        shared = delayed(_open, pure=False)(_Opaque(function))
        tasks = [delayed(_call, name="cgpu", pure=False)(shared, *each) for each in arguments]
        while combine and len(tasks) > _FAN_IN:
            tasks = [delayed(combine, pure=False)(*tasks[low:high]) for low, high in spans(len(tasks), _FAN_IN)]
        return self._client.compute(
            delayed(combine or _listed, pure=False)(*tasks), workers=[worker], allow_other_workers=False
        )

    def _result(self, worker: str, future: Any) -> tuple[Any] | None:
        """The future's result in a tuple, or None if its worker has gone. That worker then has no strips."""
        wait = _FIRST_WAIT
        while True:
            try:
                return (future.result(timeout=wait),)
            except TimeoutError:
                if future.status == "error":
                    raise
                if worker not in self._client.nthreads():
                    future.cancel()
                    self._workers = [None if each == worker else each for each in self._workers]
                    return None
                wait = min(2 * wait, _LONGEST_WAIT) if future.status == "finished" else wait

    def run(
        self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], combine: Callable[..., Any] | None
    ) -> list[Any]:
        """The function's result for each strip's arguments, in order; or with `combine`, one for each worker."""
        waiting, results = list(range(len(arguments))), dict[int, Any]()
        while waiting:
            jobs = [
                (worker, strips, self._submit(worker, function, [arguments[strip] for strip in strips], combine))
                for worker, strips in self._assigned(waiting).items()
            ]
            waiting = []
            for worker, strips, future in jobs:
                if found := self._result(worker, future):
                    results.update({strips[0]: found[0]} if combine else zip(strips, found[0], strict=True))
                else:
                    waiting += strips
        return [results[strip] for strip in sorted(results)]

    def fold(
        self, function: Callable[..., Any], value: Any, arguments: Sequence[tuple[Any, ...]], *, in_order: bool
    ) -> Any:
        """Pass the value through `function(value, *arguments)` for each strip, a worker at a time unless `in_order`."""
        from dask import delayed

        waiting = list(range(len(arguments)))
        while waiting:
            worker, strips = next(iter(self._assigned(waiting[:1] if in_order else waiting).items()))
            shared, task = (delayed(_open, pure=False)(_Opaque(each)) for each in (function, value))
            for strip in strips:
                task = delayed(_call, name="cgpu", pure=False)(shared, task, *arguments[strip])
            if found := self._result(worker, self._client.compute(task, workers=[worker], allow_other_workers=False)):
                (value,), waiting = found, [strip for strip in waiting if strip not in strips]
        return value
