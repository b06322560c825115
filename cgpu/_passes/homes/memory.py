"""X in the memory of the host or of one device: a single part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from cgpu._base.matrix import Dense, Matrix, Sparse, on_host, scaled, to_host
from cgpu._base.types import Array, HomeArray
from cgpu._passes.home import Home, Pass, Setting
from cgpu._passes.rows import by_rows
from cgpu.backends import choose_backend, for_many_passes


class MemoryHome(Home, houses=(Dense, Sparse)):
    passes_are_costly = False

    def __init__(self, matrix: Matrix, setting: Setting) -> None:
        self._backend = choose_backend(setting.backend, matrix)
        super().__init__(matrix, replace(setting, backend=self._backend.name))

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

    def for_many_passes(self) -> Home:
        X = self.matrix
        if X.sparse and not on_host(X):
            ready = self.run(Pass(lambda part: part.unchecked(for_many_passes, (), X.dtype))) if X.values.size else X
            return self if ready is X else self._sibling(ready, self.setting)
        if not X.sparse or X.shape[0] > 4 * len(X.values):  # pointers would outweigh it
            return self
        X = self.run(Pass(by_rows))
        return MemoryHome(replace(X, values=X.values.astype(X.dtype, copy=False)), self.setting)

    def __enter__(self) -> Self:
        self._open.enter_context(self._backend.running(self.matrix))
        return self
