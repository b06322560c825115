"""X in a file, or in any other source that is read piece after piece."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._base.chunked import Piece, Stream
from .._base.matrix import Array, trimmed
from .._base.memory import require_memory
from .._base.progress import progress
from ..backends import resolve_backend
from .home import Home, Pass, Setting
from .spool import Spool

_SUFFICIENT = {
    "sums": ("rows", "columns", "tiles", "entries"),
    "cells": ("rows", "columns", "tiles"),
    "rows": ("rows",),
}


class StreamHome(Home, houses=(Stream,)):
    def __init__(self, matrix: Stream, setting: Setting) -> None:
        resolve_backend(setting.backend)
        super().__init__(matrix, setting)
        self._spool: Spool | None = None
        # Loose entries come from text, so their sorted copy soon repays the making.
        self.rows_are_at_hand = matrix.order in ("rows", "entries")

    def _read(self) -> Iterator[Piece]:
        with progress(f"reading {self.name}") as report:
            for top, left, matrix, done in self.matrix.pieces():
                down, across, matrix = trimmed(matrix) if self.matrix.order == "entries" else (0, 0, matrix)
                yield Piece(top + down, left + across, matrix, done)
                report(done)

    def _pieces(self, needs: str) -> Iterator[Piece]:
        if not self._spool and self.matrix.order not in _SUFFICIENT[needs]:
            self._spool = self._open.enter_context(Spool(self.shape, self.dtype, self.name))
            self._spool.fill(self._read())
        return self._spool.strips() if self._spool else self._read()

    def run(self, work: Pass, by_rows: Sequence[Array] = (), by_columns: Sequence[Array] = ()) -> Any:
        total = None
        if kept := work.kept:
            shape = self.shape[kept.axis], kept.width
            require_memory(shape, kept.dtype, mend="ask for fewer components, or use 'cgpu sketch'")
            total = np.zeros(shape, kept.dtype)
        for top, left, matrix, _ in self._pieces(work.needs):
            window = slice(top, top + matrix.shape[0]), slice(left, left + matrix.shape[1])
            shares = [
                array[window[axis]] for axis, arrays in enumerate((by_rows, by_columns)) for array in arrays
            ]
            result = work.on(matrix, top, left, self.setting, shares)
            if kept and total is not None:
                with np.errstate(over="ignore", invalid="ignore"):
                    total[window[kept.axis]] += result
            else:
                total = result if total is None else work.combine(total, result)
        return total
