"""The algorithms' passes over a Dask array."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._operators import Sketch
from .._passes import Passes, Picker, check_real_matrix, stacked_factor
from ..backends import resolve_backend
from ..backends._faults import located
from ..backends._matrix import spans, working_dtype
from .arrays import FAN_IN, check_array, starts


def _on_chunk(chunk: Any, origin: tuple[int, int], backend: str | None, method: str, *arguments: Any) -> Any:
    passes = Passes(chunk, backend)
    with located(passes.matrix, "X", origin):
        member = getattr(passes, method)
        return member(*arguments) if callable(member) else member


def _add(*parts: Any) -> Any:
    return sum(parts[1:], parts[0])


def _local_extremes(
    Z: np.ndarray, scales: np.ndarray, left: int, pick: Picker
) -> tuple[np.ndarray, np.ndarray]:
    columns = np.unique(pick(Z, scales))
    return columns + left, Z[:, columns]


class DaskPasses(Passes):
    """Each pass runs on the workers, as `Passes` over each chunk, and its thin result comes to the client."""

    def __init__(self, X: Any, backend: str | None = None) -> None:
        import dask

        check_array(X, (2,))
        self.shape, self.dtype, self.name = X.shape, working_dtype(X.dtype), "X"
        self.sparse = hasattr(X._meta, "nnz")
        check_real_matrix(self.shape, self.dtype, self.name)
        self._dask, self._backend, self._chunks = dask, backend, X.to_delayed()
        self._runs = [
            {
                k: slice(start, start + size)
                for k, (start, size) in enumerate(zip(starts(sizes), sizes, strict=True))
                if size
            }
            for sizes in X.chunks
        ]

    def _task(self, i: int, j: int, method: str, *arguments: Any) -> Any:
        origin = self._runs[0][i].start, self._runs[1][j].start
        return self._dask.delayed(_on_chunk)(self._chunks[i, j], origin, self._backend, method, *arguments)

    def _tree(self, combine: Callable[..., Any], tasks: list[Any]) -> Any:
        while len(tasks) > 1:
            tasks = [self._dask.delayed(combine)(*tasks[low:high]) for low, high in spans(len(tasks), FAN_IN)]
        return tasks[0]

    def _summed(self, axis: int, method: str, arguments_for: Callable[[slice], tuple[Any, ...]]) -> list[Any]:
        """For each run of the other axis, the sum of a method over the chunks along this one."""
        arguments = {
            k: [self._dask.delayed(a, traverse=False) for a in arguments_for(run)]
            for k, run in self._runs[axis].items()
        }
        return [
            self._tree(
                _add,
                [self._task(*((kept, k) if axis else (k, kept)), method, *arguments[k]) for k in arguments],
            )
            for kept in self._runs[1 - axis]
        ]

    def _gathered(
        self, axis: int, method: str, arguments_for: Callable[[slice], tuple[Any, ...]]
    ) -> np.ndarray:
        return np.concatenate(self._dask.compute(*self._summed(axis, method, arguments_for)), axis=1 - axis)

    def sketch(self, T: Sketch, axis: int = 0) -> np.ndarray:
        return self._gathered(axis, "sketch", lambda run: (T[:, run], axis))

    def pick_from_sketch(self, T: Sketch, scales: np.ndarray, pick: Picker) -> np.ndarray:
        """The paper's scheme: each worker reports its local extremes, and the client picks among those."""
        sketches = zip(
            self._summed(0, "sketch", lambda run: (T[:, run],)), self._runs[1].values(), strict=True
        )
        reports = [
            self._dask.delayed(_local_extremes)(Z, scales[run], run.start, pick) for Z, run in sketches
        ]
        columns, Z = map(np.hstack, zip(*self._dask.compute(*reports), strict=True))
        return columns[pick(Z, scales[columns])]

    def inner(self, V: np.ndarray) -> np.ndarray:
        return self._gathered(0, "inner", lambda run: (V[run],))

    def times(self, V: np.ndarray) -> np.ndarray:
        return self._gathered(1, "times", lambda run: (V[run],))

    @functools.cached_property
    def moments(self) -> np.ndarray:
        return self._gathered(0, "moments", lambda run: ())

    def _strips(self, indices: np.ndarray) -> list[Any]:
        """Those columns, dense, as one task for each run of rows."""
        places = {
            j: np.flatnonzero((run.start <= indices) & (indices < run.stop))
            for j, run in self._runs[1].items()
        }
        local = {j: indices[found] - self._runs[1][j].start for j, found in places.items() if len(found)}
        order = np.argsort(np.concatenate(list(places.values())))
        hstack = self._dask.delayed(np.hstack)
        return [
            hstack([self._task(i, j, "columns", wanted) for j, wanted in local.items()])[:, order]
            for i in self._runs[0]
        ]

    def columns(self, indices: np.ndarray) -> np.ndarray:
        return np.vstack(self._dask.compute(*self._strips(indices)))

    def row_blocks(self, height: int, columns: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """One block for each run of rows, whatever `height` is."""
        return (
            strip.compute().astype(np.float64)
            for strip in self._strips(np.arange(self.shape[1]) if columns is None else columns)
        )

    def triangular_factor(
        self, columns: np.ndarray | None = None, beside: np.ndarray | None = None
    ) -> np.ndarray:
        assert beside is None
        if len(self._runs[1]) == 1:
            leaves = [
                self._task(i, next(iter(self._runs[1])), "triangular_factor", columns) for i in self._runs[0]
            ]
        else:
            strips = self._strips(np.arange(self.shape[1]) if columns is None else columns)
            leaves = [self._dask.delayed(stacked_factor)(strip) for strip in strips]
        return self._tree(stacked_factor, leaves).compute()

    def misfit(self, W: np.ndarray, H: np.ndarray) -> float:
        grid = itertools.product(self._runs[0].items(), self._runs[1].items())
        return self._tree(
            _add, [self._task(i, j, "misfit", W[rows], H[:, columns]) for (i, rows), (j, columns) in grid]
        ).compute()

    def beside(self, array: np.ndarray) -> np.ndarray:
        return array.astype(self.dtype, copy=False)

    def for_host_array(self, Z: Any) -> Passes:
        return Passes(
            Z, "numba" if self._backend != "cuda" and resolve_backend(self._backend) == "numba" else "numpy"
        )
