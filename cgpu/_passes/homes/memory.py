"""X in the memory of the host or of one device: a single part."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from cgpu._base.chunked import Piece
from cgpu._base.faults import check_structure
from cgpu._base.matrix import Dense, Matrix, Sparse, on_host, scaled, to_host
from cgpu._base.types import Array, HomeArray
from cgpu._passes.dense.formulas import cast
from cgpu._passes.home import Home, Pass, Setting
from cgpu._passes.rows import by_rows
from cgpu.backends import _cuda, backend_for, for_many_passes

from .resident import Result, Uploadable

_LEAST_COPIED = 2**15  # entries; the passes over fewer are mostly overhead in any form
MOST_COPIED = 2**22  # entries on the host; a larger X is read where it is
_FLOAT32 = np.dtype(np.float32)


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
        return self._by_rows() if self.shape[0] >= self.shape[1] else self.T._by_rows().T

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        return work.on(self.matrix, 0, 0, self.setting, [*by_rows, *by_columns])

    def collect(self, array: HomeArray) -> Array:
        if on_host(self.matrix):
            return to_host(array)
        with self._backend.running(self.matrix):
            return self._backend.xp.asarray(array)

    def divided_by(self, unit: float) -> Home:
        with self._backend.running(self.matrix):
            smaller = self.sibling(scaled(self.matrix, 1 / unit), self.setting)
            return smaller if on_host(self.matrix) else smaller.for_many_passes()

    def _by_rows(self) -> MemoryHome:
        """A sparse X on the host as a CSR, unless its pointers would outweigh its entries."""
        if not self.sparse or self.shape[0] > 4 * self.matrix.values.size:
            return self
        return self.sibling(self.run(Pass(lambda part: by_rows(part.matrix))), self.setting)

    def _with_values_in(self, dtype: np.dtype) -> MemoryHome:
        X = self.matrix
        if X.values.dtype == dtype:
            return self
        values = X.values.astype(dtype) if on_host(X) else cast(X.values, dtype)
        return self.sibling(replace(X, values=values), self.setting)

    def _ready_on_a_device(self, *, single: bool) -> MemoryHome:
        home = self
        with contextlib.suppress(MemoryError):
            home = self._with_values_in(_FLOAT32) if single and self.dtype != _FLOAT32 else self
        X = home.matrix
        if not (X.sparse and X.values.size):
            return home
        ready = home.run(Pass(lambda part: part.unchecked(for_many_passes, (), X.dtype)))
        return home if ready is X else self.sibling(ready, self.setting)

    def for_many_passes(self, *, single: bool = False, both_ways: bool = False) -> MemoryHome:
        entries = self.matrix.values.size
        single = single and entries >= _LEAST_COPIED
        if not on_host(self.matrix):
            return self._ready_on_a_device(single=single)
        if entries > MOST_COPIED:
            return self._by_rows() if getattr(self.matrix, "layout", None) == "coo" else self
        home = self._by_rows()._with_values_in(_FLOAT32 if single else self.dtype)
        if not (both_ways and isinstance(X := home.matrix, Sparse) and X.layout == "csr" and X.shape[1] <= 4 * entries):
            return home
        check_structure(X)
        (X := replace(X)).other_layout = []
        return self.sibling(X, self.setting)

    def __enter__(self) -> Self:
        self.resources.enter_context(self._backend.running(self.matrix))
        return self
