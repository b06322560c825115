"""X in a file, or in any other source that is read piece after piece."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cgpu._base.chunked import Order, Piece, Stream
from cgpu._base.matrix import Matrix, Sparse, trimmed
from cgpu._base.memory import available_bytes
from cgpu._base.progress import Progress
from cgpu._base.scratch import scratch_file
from cgpu._base.types import HomeArray
from cgpu._passes.home import Home, Pass, Setting
from cgpu._passes.rows import entries_of
from cgpu.backends import _cuda, as_csr

from .replay import Replay
from .resident import Result, Uploadable
from .sequential import traverse_pieces
from .sorted_copy import SortedCopy

_SUFFICIENT = {
    "sums": ("rows", "columns", "tiles", "entries"),
    "cells": ("rows", "columns", "tiles"),
    "rows": ("rows",),
}


_HOST_COPIES = 8  # of a sparse file's size, at most, while its pieces are joined


class StreamHome(Uploadable, houses=(Stream,)):
    def __init__(self, matrix: Stream, setting: Setting) -> None:
        super().__init__(matrix, setting)
        self._strips: Callable[[], Iterator[Piece]] | None = None
        # Loose entries come from text, so their sorted copy soon repays the making.
        self.has_whole_rows = matrix.order in ("rows", "entries")

    @property
    def order(self) -> Order:
        return self.matrix.order

    @property
    def is_quick_to_read(self) -> bool:
        source = self._strips or self.matrix.stored_pieces
        return isinstance(source, Replay) and source.is_cached

    def _reported(self, pieces: Iterator[Piece]) -> Iterator[Piece]:
        bar = self.setting.progress  # a lone pass has a bar of its own
        with contextlib.nullcontext(bar) if bar else Progress("", self.setting.execution.progress) as progress:
            for piece in pieces:
                yield piece
                progress.read(self.name, piece.done)

    def _stored_pieces(self) -> Iterator[Piece]:
        for top, left, matrix, done in self.matrix.pieces():
            down, across, matrix = trimmed(matrix) if self.order == "entries" else (0, 0, matrix)
            yield Piece(top + down, left + across, matrix, done)

    def pieces(self, needs: str) -> Iterator[Piece]:
        if needs == "stored":
            return self._reported(self._stored_pieces())
        if not self._strips and self.order not in _SUFFICIENT[needs]:
            copy = SortedCopy(self.resources.enter_context(scratch_file()), self.shape, self.dtype, self.name)
            copy.fill(self.pieces("stored"))
            self._strips = self.resources.enter_context(Replay(copy.strips)) if self.sparse else copy.strips
        return self._reported(self._strips() if self._strips else self._stored_pieces())

    def _parsed_once(self) -> StreamHome:
        """For the length of a call, text is read from a binary copy that its first pass makes."""
        if not self.matrix.is_text:
            return self
        replay = self.resources.enter_context(Replay(self.matrix.stored_pieces))
        return self.sibling(replace(self.matrix, stored_pieces=replay, is_text=False), self.setting)

    def run_algorithm(self, algorithm: Callable[[Home], Result], *, many_passes: bool = True) -> Result:
        home = self._parsed_once() if many_passes else self
        return home.run_on_a_gpu(algorithm) if self.setting.execution.backend == "cuda" else algorithm(home)

    def _joined(self, most_bytes: int) -> Sparse | None:
        """A sparse file as one CSR on the host, unless it is larger than that."""
        entries, size = [], 0
        for top, left, piece, _ in self.pieces("stored"):
            values, rows, columns = entries_of(piece)
            size += len(values) * (values.itemsize + 4)
            if size > most_bytes:
                return None
            entries.append((values, rows.astype(np.int64) + top, columns.astype(np.int64) + left))
        if not size or self.shape[0] > size:  # a CSR's pointers would outweigh its entries
            return None
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        X = as_csr(Sparse("coo", self.shape, values, rows, columns))
        index = np.int32 if max(*X.shape, len(X.values)) < 2**31 else np.int64
        return replace(X, rows=X.rows.astype(index), columns=X.columns.astype(index))

    def uploaded(self, room: _cuda.Room) -> Matrix | None:
        if self.sparse:
            X = self._joined(min(room.whole_bytes, available_bytes() // _HOST_COPIES))
            return room.whole(X) if X is not None and room.size_of(X) <= room.whole_bytes else None
        if self.shape[0] * self.shape[1] * self.dtype.itemsize > room.whole_bytes:
            return None
        tiles = (piece[:3] for piece in self.pieces("stored"))
        return room.assembled(self.shape, self.dtype, tiles, row_major=self.order != "columns")

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        return traverse_pieces(self, (piece[:3] for piece in self.pieces(work.needs)), work, by_rows, by_columns)
