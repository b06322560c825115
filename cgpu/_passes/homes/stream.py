"""X in a file, or in any other source that is read piece after piece."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cgpu._base.chunked import Piece, Stream
from cgpu._base.matrix import Matrix, to_host, trimmed
from cgpu._base.memory import require_memory
from cgpu._base.progress import progress
from cgpu._base.scratch import scratch_file
from cgpu._base.types import HomeArray
from cgpu._passes.home import Home, Pass, Setting, Uploads, add
from cgpu.backends import resolve_backend

from .replay import Replay
from .spool import Spool

_SUFFICIENT = {
    "sums": ("rows", "columns", "tiles", "entries"),
    "cells": ("rows", "columns", "tiles"),
    "rows": ("rows",),
}


def traverse_pieces(
    home: Home, pieces: Iterable[tuple[int, int, Matrix]], work: Pass, by_rows: Sequence[HomeArray],
    by_columns: Sequence[HomeArray], call: Callable[..., Any] = operator.call,
) -> Any:  # fmt: skip
    """One piece after another. All that needs a device's memory goes through `call`."""
    uploads, combine = Uploads(), operator.iadd if work.combine is add else work.combine

    def combined(run: Iterable[tuple[int, int, Matrix]]) -> Any:
        """Where the pieces are."""
        total = None
        for top, left, matrix in run:
            operands = [
                array if length == len(array) else array[start : start + length]
                for arrays, start, length in zip((by_rows, by_columns), (top, left), matrix.shape, strict=True)
                for array in arrays
            ]
            result = call(work.on, matrix, top, left, home.setting, operands, uploads)
            with np.errstate(over="ignore", invalid="ignore"):
                total = result if total is None else call(combine, total, result)
            del matrix, result
            uploads.drop_unused()
        return total

    if not (output := work.output):
        return combined(pieces)
    axis, shape = output.axis, (home.shape[output.axis], output.width)
    require_memory(shape, output.dtype, mend="ask for fewer components, or use 'cgpu sketch'")
    out = np.zeros(shape, output.dtype)
    for (start, length), run in itertools.groupby(pieces, lambda each: (each[:2][axis], each[2].shape[axis])):
        with np.errstate(over="ignore", invalid="ignore"):
            out[start : start + length] += to_host(combined(run))
    return out


class StreamHome(Home, houses=(Stream,)):
    def __init__(self, matrix: Stream, setting: Setting) -> None:
        resolve_backend(setting.backend)
        super().__init__(matrix, setting)
        self._strips: Callable[[], Iterator[Piece]] | None = None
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
        if not self._strips and self.matrix.order not in _SUFFICIENT[needs]:
            spool = Spool(self._open.enter_context(scratch_file()), self.shape, self.dtype, self.name)
            spool.fill(self._read())
            self._strips = self._open.enter_context(Replay(spool.strips)) if self.sparse else spool.strips
        return self._strips() if self._strips else self._read()

    def parsed_once(self) -> StreamHome:
        """For the length of a call, text is read from a binary copy that its first pass makes."""
        if not self.matrix.is_text:
            return self
        replay = self._open.enter_context(Replay(self.matrix.stored_pieces))
        return self._sibling(replace(self.matrix, stored_pieces=replay, is_text=False), self.setting)

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        return traverse_pieces(self, (piece[:3] for piece in self.pieces(work.needs)), work, by_rows, by_columns)
