"""Runs a solver's repeated passes on a Dask cluster, with each strip of rows on the same worker every time.

A worker gets the pass's small arrays once, and adds up its own strips' results before it sends them. What the pass
keeps for a strip stays on that worker. If a worker dies, its strips move to the others, which rebuild what it kept.

A task costs the scheduler milliseconds, so one task takes several strips if they are persisted and small.
"""

from __future__ import annotations

import collections
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from cgpu._base.matrix import spans
from cgpu._base.optional import is_instance
from cgpu._passes.home import add

_FAN_IN = 4
_FIRST_WAIT, _LONGEST_WAIT = 1.0, 60.0  # seconds between two looks at which workers are alive
_WAIT_FOR_A_WORKER = 0.1
_BATCH_BYTES = 2**28  # of the chunks of one task, which its worker cannot spill while it runs


class Strip(NamedTuple):
    """Some whole rows of X. A chunk or an operand is a future if it is persisted, and else an array or a `Delayed`."""

    chunks: list[Any]
    top: int
    operands: list[Any]


class _Opaque:
    """Holds a value that Dask is not to search for its own collections."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _same(value: Any) -> Any:
    return value


def _on_each(sealed: _Opaque, *strips: list[Any]) -> Any:
    """Return the combined results of the strips, or a list of them if there is no way to combine them."""
    function, combine = sealed.value
    results = (function(*strip) for strip in strips)
    return functools.reduce(combine, results) if combine else list(results)


def _in_turn(sealed: _Opaque, carried: _Opaque, *strips: list[Any]) -> _Opaque:
    return _Opaque(functools.reduce(lambda value, strip: sealed.value(value, *strip), strips, carried.value))


def _is_lazy(strip: Strip) -> bool:
    return any(is_instance(each, "dask.delayed", "Delayed") for each in (*strip.chunks, *strip.operands))


class Placement:
    """Which worker has each strip of one X."""

    def __init__(self, client: Any, keys: Sequence[Sequence[Any]]) -> None:
        """`keys` name each strip's chunks. A strip stays with its first one, unless that worker has over its share."""
        every_key = [key for own in keys for key in own]
        self._client, self._workers, self._threads = client, list[str | None](), client.nthreads()
        self._holders = client.sync(client.scheduler.who_has, keys=every_key)
        sizes = client.nbytes([key for key in every_key if self._holders.get(key)], summary=False)
        self._bytes = [sum(sizes.get(key, _BATCH_BYTES) for key in own) for own in keys]
        self._moved: dict[str, dict[Any, Any]] = collections.defaultdict(dict)
        all_threads = sum(self._threads.values())
        room = {worker: math.ceil(len(keys) * count / all_threads) for worker, count in self._threads.items()}
        for key, *_ in keys:
            holders = (each for each in self._holders.get(key, ()) if room.get(each))
            self._workers.append(worker := max(holders, key=room.__getitem__, default=None))
            if worker:
                room[worker] -= 1

    def _assigned(self, strips: Sequence[int]) -> dict[str, list[int]]:
        """The strips by worker. Those that have none go to the least busy."""
        if any(self._workers[strip] is None for strip in strips):
            while not (threads := self._client.nthreads()):
                time.sleep(_WAIT_FOR_A_WORKER)
            self._threads |= threads
            loads = collections.Counter(self._workers)
            for strip in (strip for strip in strips if self._workers[strip] is None):
                self._workers[strip] = worker = min(sorted(threads), key=lambda each: loads[each] / threads[each])
                loads[worker] += 1
        by_worker = collections.defaultdict(list)
        for strip in strips:
            by_worker[str(self._workers[strip])].append(strip)
        return by_worker

    def _on(self, worker: str, chunk: Any) -> Any:
        """Return a persisted chunk as a future that stays on the worker. Dask would keep dropping a mere replica."""
        if not is_instance(chunk, "distributed", "Future") or worker in self._holders.get(chunk.key, ()):
            return chunk
        if chunk.key not in (moved := self._moved[worker]):
            moved[chunk.key] = self._client.submit(_same, chunk, workers=[worker], pure=False)
        return moved[chunk.key]

    def _batches(self, worker: str, numbers: list[int], strips: Sequence[Strip], threads: int) -> list[list[Any]]:
        """Divide the worker's strips among tasks, each of which gets the arguments of some consecutive ones."""
        arguments = [
            [[self._on(worker, chunk) for chunk in chunks], top, *operands]
            for chunks, top, operands in (strips[number] for number in numbers)
        ]
        affordable = _BATCH_BYTES // max(1, *(self._bytes[number] for number in numbers))
        tasks = threads * math.ceil(len(numbers) / (threads * max(1, affordable)))
        return [arguments[low:high] for low, high in spans(len(numbers), math.ceil(len(numbers) / tasks))]

    def _submit(self, worker: str, strips: Sequence[Strip], build: Callable[[Callable[..., Any]], Any]) -> Any:
        """Return the future of the last task that `build(task)` makes by calls of `task(function, *arguments)`."""
        from dask import delayed

        where = {"workers": [worker], "allow_other_workers": False}
        if not any(map(_is_lazy, strips)):
            return build(functools.partial(self._client.submit, pure=False, **where))
        # In one graph, Dask computes a chunk only shortly before its use.
        last = build(lambda function, *arguments: delayed(function, name="cgpu", pure=False)(*arguments))
        return self._client.compute(last, **where)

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
                    self._moved.pop(worker, None)
                    self._workers = [None if each == worker else each for each in self._workers]
                    return None
                wait = min(2 * wait, _LONGEST_WAIT) if future.status == "finished" else wait

    def _start(self, worker: str, numbers: list[int], strips: Sequence[Strip], sealed: _Opaque) -> Any:
        batches, combine = self._batches(worker, numbers, strips, self._threads[worker]), sealed.value[1] or add

        def build(task: Callable[..., Any]) -> Any:
            shared = sealed if len(batches) == 1 else task(_same, sealed)
            tasks = [task(_on_each, shared, *batch) for batch in batches]
            while len(tasks) > 1:
                tasks = [task(combine, *tasks[low:high]) for low, high in spans(len(tasks), _FAN_IN)]
            return tasks[0]

        return self._submit(worker, strips, build)

    def run(
        self, function: Callable[..., Any], strips: Sequence[Strip], combine: Callable[..., Any] | None
    ) -> list[Any]:
        """Return `function(chunks, top, *operands)` of each strip, in order; or with `combine`, one for each worker."""
        waiting, results, sealed = list(range(len(strips))), dict[int, Any](), _Opaque((function, combine))
        while waiting:
            jobs = [
                (worker, numbers, self._start(worker, numbers, strips, sealed))
                for worker, numbers in self._assigned(waiting).items()
            ]
            waiting = []
            for worker, numbers, future in jobs:
                if found := self._result(worker, future):
                    results.update({numbers[0]: found[0]} if combine else zip(numbers, found[0], strict=True))
                else:
                    waiting += numbers
        return [results[number] for number in sorted(results)]

    def fold(self, function: Callable[..., Any], value: Any, strips: Sequence[Strip], *, in_order: bool) -> Any:
        """Pass the value through `function(value, chunks, top, *operands)` for each strip.

        It takes a worker's strips together, unless `in_order`.
        """

        def build(batches: list[list[Any]], carried: _Opaque, task: Callable[..., Any]) -> Any:
            shared = _Opaque(function) if len(batches) == 1 else task(_same, _Opaque(function))
            return functools.reduce(lambda last, batch: task(_in_turn, shared, last, *batch), batches, carried)

        waiting, carried = list(range(len(strips))), _Opaque(value)
        while waiting:
            worker, numbers = next(iter(self._assigned(waiting[:1] if in_order else waiting).items()))
            chain = functools.partial(build, self._batches(worker, numbers, strips, 1), carried)
            if found := self._result(worker, self._submit(worker, strips, chain)):
                (carried,), waiting = found, [number for number in waiting if number not in numbers]
        return carried.value
