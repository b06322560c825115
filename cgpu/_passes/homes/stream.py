"""X in a file, or in any other source that is read piece after piece."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cgpu._base.chunked import Piece, Stream
from cgpu._base.matrix import Matrix, to_host, trimmed
from cgpu._base.memory import require_memory
from cgpu._base.progress import progress
from cgpu._base.types import HomeArray
from cgpu._passes.home import Home, Pass, Setting
from cgpu.backends import resolve_backend

from .spool import Spool

_SUFFICIENT = {
    "sums": ("rows", "columns", "tiles", "entries"),
    "cells": ("rows", "columns", "tiles"),
    "rows": ("rows",),
}


def traverse_pieces(
    home: Home, pieces: Iterable[tuple[int, int, Matrix]], work: Pass, by_rows: Sequence[HomeArray],
    by_columns: Sequence[HomeArray],
) -> Any:  # fmt: skip
    """One piece after another, with the result on the host."""
    total = None
    if output := work.output:
        shape = home.shape[output.axis], output.width
        require_memory(shape, output.dtype, mend="ask for fewer components, or use 'cgpu sketch'")
        total = np.zeros(shape, output.dtype)
    for top, left, matrix in pieces:
        window = slice(top, top + matrix.shape[0]), slice(left, left + matrix.shape[1])
        operands = [array[window[axis]] for axis, arrays in enumerate((by_rows, by_columns)) for array in arrays]
        result = work.on(matrix, top, left, home.setting, operands)
        if output and total is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                total[window[output.axis]] += to_host(result)
        else:
            total = result if total is None else work.combine(total, result)
    return total


class StreamHome(Home, houses=(Stream,)):
    def __init__(self, matrix: Stream, setting: Setting) -> None:
        resolve_backend(setting.backend)
        super().__init__(matrix, setting)
        self._spool: Spool | None = None
        # Loose entries come from text, so their sorted copy soon repays the making.
        self.has_whole_rows = matrix.order in ("rows", "entries")

    def _read(self) -> Iterator[Piece]:
        with progress(f"reading {self.name}") as report:
            for top, left, matrix, done in self.matrix.pieces():
                down, across, matrix = trimmed(matrix) if self.matrix.order == "entries" else (0, 0, matrix)
                yield Piece(top + down, left + across, matrix, done)
                report(done)

    def pieces(self, needs: str) -> Iterator[Piece]:
        """Pieces that suffice for a pass with those needs or, for "stored", the stream's own."""
        if needs == "stored":
            return self._read()
        if not self._spool and self.matrix.order not in _SUFFICIENT[needs]:
            self._spool = self._open.enter_context(Spool(self.shape, self.dtype, self.name))
            self._spool.fill(self._read())
        return self._spool.strips() if self._spool else self._read()

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        return traverse_pieces(self, (piece[:3] for piece in self.pieces(work.needs)), work, by_rows, by_columns)
