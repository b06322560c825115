"""X in the memory of the host or of one device: a single part."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cgpu._base.chunked import Piece
from cgpu._base.matrix import Dense, Matrix, Sparse, on_host, scaled, to_host
from cgpu._base.memory import fits_in_memory
from cgpu._base.types import Array, HomeArray
from cgpu._passes.dense.formulas import cast
from cgpu._passes.home import Home, Pass, Setting
from cgpu._passes.rows import by_rows
from cgpu.backends import _cuda, backend_for, for_many_passes

from .resident import Result, Uploadable

_LEAST_COPIED = 2**15  # entries; the passes over fewer are mostly overhead in any form


class MemoryHome(Uploadable, houses=(Dense, Sparse)):
    passes_are_costly = False
    order = None

    def __init__(self, matrix: Matrix, setting: Setting) -> None:
        super().__init__(matrix, setting)
        self._backend = backend_for(setting.execution, matrix)

    def run_algorithm(self, algorithm: Callable[[Home], Result], *, many_passes: bool = True) -> Result:
        if not on_host(self.matrix):
            return algorithm(self.for_many_passes() if many_passes else self)
        return self.run_on_a_gpu(algorithm) if self.setting.execution.backend == "cuda" else algorithm(self)

    def pieces(self, needs: str) -> Iterator[Piece]:
        yield Piece(0, 0, self.matrix, 1)

    def uploaded(self, room: _cuda.Room) -> Matrix | None:
        return room.whole(self.matrix) if room.size_of(self.matrix) <= room.whole_bytes else None

    def ready_to_cut(self) -> MemoryHome:
        return self.for_many_passes() if self.shape[0] >= self.shape[1] else self.T.for_many_passes().T

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        return work.on(self.matrix, 0, 0, self.setting, [*by_rows, *by_columns])

    def collect(self, array: HomeArray) -> Array:
        if on_host(self.matrix):
            return to_host(array)
        with self._backend.running(self.matrix):
            return self._backend.xp.asarray(array)

    def divided_by(self, unit: float) -> Home:
        with self._backend.running(self.matrix):
            smaller = self._sibling(scaled(self.matrix, 1 / unit), self.setting)
            return smaller if on_host(self.matrix) else smaller.for_many_passes()

    def every_nth_row(self, step: int) -> Home | None:
        return self._sibling(Dense(self.matrix.values[::step]), self.setting) if not self.sparse else None

    def for_many_passes(self) -> MemoryHome:
        X = self.matrix
        if X.sparse and not on_host(X):
            ready = self.run(Pass(lambda part: part.unchecked(for_many_passes, (), X.dtype))) if X.values.size else X
            return self if ready is X else self._sibling(ready, self.setting)
        if not X.sparse or X.shape[0] > 4 * len(X.values):  # a CSR's pointers would outweigh its entries
            return self
        X = self.run(Pass(by_rows))
        return MemoryHome(replace(X, values=X.values.astype(X.dtype, copy=False)), self.setting)

    def _has_room_for_copies(self) -> bool:
        X = self.matrix
        size = X.values.size * (4 * (X.values.itemsize + X.columns.itemsize) if isinstance(X, Sparse) else 8)
        return on_host(X) and X.values.size >= _LEAST_COPIED and fits_in_memory(size)

    def both_ways(self) -> tuple[Home, Home]:
        if self.sparse and self._has_room_for_copies():
            return self.for_many_passes(), self.T.for_many_passes()
        return self, self.T

    def in_single_precision(self) -> Home:
        X = self.matrix
        if self.dtype == np.float32 or X.values.size < _LEAST_COPIED:
            return self
        if on_host(X) and not self._has_room_for_copies():
            return self
        try:
            single = self._sibling(replace(X, values=cast(X.values, np.float32)), self.setting)
        except MemoryError:
            return self
        return single if on_host(X) else single.for_many_passes()

    def __enter__(self) -> Self:
        self._open.enter_context(self._backend.running(self.matrix))
        return self
