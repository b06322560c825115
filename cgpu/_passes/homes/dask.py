"""X as a Dask array. Each worker takes its own chunks, and large results stay with the workers."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cgpu._base.chunked import PART_ENTRIES, Graph
from cgpu._base.matrix import on_host, spans, to_host
from cgpu._base.optional import is_instance
from cgpu._base.types import Array, HomeArray
from cgpu._inputs import as_memory
from cgpu._passes.home import Home, Pass, Rows, Setting, add
from cgpu._passes.rows import side_by_side
from cgpu.backends import _cuda
from cgpu.backends._choice import choose_execution

from .cluster import Placement, Strip

_FAN_IN = 4  # of the tree that combines results
_STRIP_ENTRIES = 4 * PART_ENTRIES
_PLACEMENTS = weakref.WeakKeyDictionary[contextlib.ExitStack, dict[tuple[str, bool], Placement]]()


def _on_chunk(work: Pass, setting: Setting, transposed: bool, chunk: Any, top: Any, left: Any, *operands: Any) -> Any:
    """Run the pass on a worker's part. Dask gives a list of chunks for each axis that the result lacks."""
    matrices = [as_memory(each, setting.where.name) for each in (chunk if isinstance(chunk, list) else [chunk])]
    matrix = side_by_side([each.T if transposed else each for each in matrices])
    # A backend that the call left open is this worker's to choose. One that it named must be here.
    named, deterministic = setting.execution[:2]
    setting = replace(setting, execution=choose_execution(matrix, named, lambda: False, deterministic))
    result = work.on(matrix, int(top[0]), int(left[0]), setting, [operand[0] for operand in operands])
    return result.astype(work.output.dtype, copy=False)[None] if work.output else result


def _on_strip(
    work: Pass, setting: Setting, transposed: bool, chunks: list[Any], top: int, *by_rows: Any,
    by_columns: Sequence[Array] = (),
) -> Any:  # fmt: skip
    result = _on_chunk(work, setting, transposed, chunks, [top], [0], *([each] for each in (*by_rows, *by_columns)))
    return to_host(result[0]) if work.output else result


def _folded(step: Callable[..., Any], setting: Setting, transposed: bool, value: Any, *strip: Any) -> Any:
    return _on_strip(Pass(lambda part, *operands: step(part, value, *operands)), setting, transposed, *strip)


def _added(partials: Any, **_: Any) -> Array:
    """The sum of some partial results. Dask's own would first copy them into one array."""
    return add(*partials) if isinstance(partials, list) else partials


def _without_empty_chunks(array: Any) -> Any:
    for axis, sizes in enumerate(array.chunks):
        if 0 in sizes:
            array = array.blocks[(slice(None),) * axis + (np.flatnonzero(sizes).tolist() or [0],)]
    return array


def _holds_a_chunk(layer: Any) -> bool:
    value = next(iter(layer.values()), None)
    return is_instance(value, "distributed", "Future") or hasattr(value, "shape")


def _chunks_of(array: Any, *, optimize_graph: bool) -> np.ndarray:
    """The grid of a Dask array's chunks, on a cluster. Each is a future if it is persisted, and else a `Delayed`."""
    from distributed import futures_of

    futures, chunks = {each.key: each for each in futures_of(array)}, array.to_delayed(optimize_graph=optimize_graph)
    for place, chunk in np.ndenumerate(chunks):
        chunks[place] = futures.get(chunk.key, chunk)
    return chunks


class DaskHome(Home, houses=(Graph,)):
    def __init__(self, matrix: Graph, setting: Setting) -> None:
        import dask.array

        super().__init__(matrix, setting)
        self._dask, self._array = dask, _without_empty_chunks(matrix.array)
        self._step = -1 if matrix.transposed else 1
        self._chunks = self._array.chunks[:: self._step]
        self.has_whole_rows = len(self._chunks[1]) == 1

    @property
    def is_quick_to_read(self) -> bool:
        """A persisted array's graph is one layer that holds its chunks."""
        layers = list(self.matrix.array.dask.layers.values())
        return len(layers) == 1 and layers[0].is_materialized() and _holds_a_chunk(layers[0])

    def _for_workers(self, function: Callable[..., Any], work: Any, **options: Any) -> Callable[..., Any]:
        """Bind a function's first arguments. The progress bar stays in this process."""
        return partial(function, work, replace(self.setting, progress=None), self.matrix.transposed, **options)

    def _chunked_like(self, array: Array, sizes: tuple[int, ...]) -> Any:
        if isinstance(array, self._dask.array.Array):
            return array.rechunk((sizes, -1))
        return self._dask.array.from_array(to_host(array), (sizes, -1), name=False)

    def _partial_results(self, work: Pass, by_rows: Sequence[Array], by_columns: Sequence[Array]) -> Any:
        """A chunk for each part. The axis that they are to be combined along comes first."""
        da, X, chunks = self._dask.array, self._array, self._chunks
        joins = work.needs == "rows" and not self.has_whole_rows
        if joins and not self.sparse:
            limit = _STRIP_ENTRIES // self.shape[1]
            heights = tuple(high - low for size in chunks[0] for low, high in spans(size, limit))
            chunks = heights, chunks[1]
            X = X.rechunk(chunks[:: self._step])
        chunks = chunks[0], (self.shape[1],) if joins else chunks[1]
        arguments = [X, ("ic" if joins else "ij")[:: self._step]]
        for index, sizes in zip("ij", chunks, strict=True):
            arguments += [da.from_array(np.array([0, *itertools.accumulate(sizes[:-1])]), chunks=1), index]
        for axis, arrays in enumerate((by_rows, by_columns)):
            for array in arrays:
                arguments += [
                    self._chunked_like(array, chunks[axis]),
                    ("ij"[axis], f"operand {len(arguments)}"),
                ]
        axis, width, dtype, _ = work.output or Rows(1, 1, np.dtype(object))
        summed, output = "ji"[axis], "ij"[axis]
        meta = np.empty((0, 0, 0), dtype)
        if work.output and not on_host(as_memory(X._meta, self.name)):
            meta = _cuda.to_device(meta)
        return da.blockwise(
            self._for_workers(_on_chunk, work), summed + output + "w", *arguments,
            new_axes={"w": width}, adjust_chunks={summed: 1, output: chunks[axis]}, align_arrays=False, meta=meta,
            token="cgpu",
        )  # fmt: skip

    def _client(self) -> Any:
        """That of the cluster that computes X, if one does."""
        client = getattr(self._dask.base.get_scheduler(collections=[self._array]), "__self__", None)
        return client if is_instance(client, "distributed", "Client") else None

    def _starts_processes_for_each_pass(self) -> bool:
        base = self._dask.base
        return bool(base.get_scheduler(collections=[self._array]) is base.named_schedulers.get("processes"))

    @functools.cached_property
    def _strips(self) -> list[tuple[list[Any], int]]:
        """The chunks of each strip of rows, and its first row."""
        chunks = _chunks_of(self._array, optimize_graph=True)
        tops = itertools.accumulate([0, *self._chunks[0][:-1]])
        return list(zip((chunks.T if self.matrix.transposed else chunks).tolist(), tops, strict=True))

    def _placement(self, client: Any) -> Placement:
        """All forms of X that have the same strips share it, for as long as the work lasts."""
        from distributed import futures_of, wait

        placements = _PLACEMENTS.setdefault(self.resources, {})
        if (key := (self._array.name, self.matrix.transposed)) not in placements:
            wait(futures_of(self._array))  # until then, a persisted chunk has no worker
            placements[key] = Placement(client, [[each.key for each in chunks] for chunks, _ in self._strips])
        return placements[key]

    def _by_strips(self, array: HomeArray) -> list[Any]:
        if isinstance(array, self._dask.array.Array):
            return _chunks_of(self._chunked_like(array, self._chunks[0]), optimize_graph=False).ravel().tolist()
        return np.split(to_host(array), [top for _, top in self._strips[1:]])

    def _strips_with(self, by_rows: Sequence[HomeArray]) -> list[Strip]:
        cut = [self._by_strips(array) for array in by_rows]
        return [Strip(chunks, top, [each[place] for each in cut]) for place, (chunks, top) in enumerate(self._strips)]

    def fold(self, step: Callable[..., Any], value: Any, by_rows: Sequence[HomeArray] = ()) -> Any:
        if not (client := self._client()):
            with self._dask.config.set(scheduler="synchronous"):
                return super().fold(step, value, by_rows)
        function = self._for_workers(_folded, step)
        in_order = self.setting.execution.deterministic
        return self._placement(client).fold(function, value, self._strips_with(by_rows), in_order=in_order)

    def _traverse_pinned(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        whole = [self.collect(each) for each in by_columns]  # a strip has all the columns
        function, strips = self._for_workers(_on_strip, work, by_columns=whole), self._strips_with(by_rows)
        is_ordered = work.output or self.setting.execution.deterministic
        results = self._placement(self._client()).run(function, strips, None if is_ordered else work.combine)
        return np.concatenate(results) if work.output else work.combine(*results)

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        if work.is_pinned and self._client():
            assert work.needs == "rows"
            return self._traverse_pinned(work, by_rows, by_columns)
        if work.is_pinned and self._starts_processes_for_each_pass():
            with self._dask.config.set(scheduler="threads"):  # those processes would keep nothing for the next pass
                result = self.traverse(work, by_rows, by_columns)
                return self.collect(result) if work.output else result
        partials = self._partial_results(work, by_rows, by_columns)
        if work.output:
            # Large sums are added in pairs, so that few of them wait in memory.
            fan_in = _FAN_IN if math.prod(partials.chunksize) < PART_ENTRIES // 4 else 2
            return self._dask.array.reduction(
                partials, _added, _added, axis=0, keepdims=True, dtype=partials.dtype, split_every=fan_in,
                concatenate=False, meta=partials._meta,
            )[0]  # fmt: skip
        tasks, combine = list(partials.to_delayed().ravel()), self._dask.delayed(work.combine)
        while len(tasks) > 1:
            tasks = [combine(*tasks[low:high]) for low, high in spans(len(tasks), _FAN_IN)]
        return tasks[0].compute()

    def hold(self, array: HomeArray) -> HomeArray:
        is_lazy = isinstance(array, self._dask.array.Array)
        return (array if is_lazy else self._chunked_like(array, self._chunks[0])).persist()

    def pin(self, array: HomeArray) -> HomeArray:
        """One process repeats its own rounding, and saves memory by doing so. A cluster's workers may not."""
        return array.persist() if self._client() else array

    def in_every_process(self, function: Callable[[], None]) -> None:
        function()
        if client := self._client():
            with contextlib.suppress(OSError):  # a worker that has gone holds nothing
                client.run(function, on_error="ignore")

    def collect(self, array: HomeArray) -> Array:
        return to_host(array.compute() if isinstance(array, self._dask.array.Array) else array)
