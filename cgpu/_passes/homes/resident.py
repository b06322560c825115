"""A host matrix or a file, for an algorithm on a GPU: it goes up once, as far as it fits, and stays for the call."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from cgpu._base.chunked import Order, Piece
from cgpu._base.faults import check_structure
from cgpu._base.matrix import Dense, Matrix, Sparse, spans
from cgpu._base.notes import LOGGER
from cgpu._base.tracebacks import release_locals
from cgpu._base.types import HomeArray
from cgpu._passes.home import Home, Pass, Setting, new_home
from cgpu._passes.spill import Spill
from cgpu.backends import _cuda, as_csr

from .sequential import traverse_pieces

Result = TypeVar("Result")
Placed = tuple[int, int, Matrix]

_BYTES_PER_ROW = 32  # a sparse row's pointer, and the least that a pass adds for it


class Uploadable(Home):
    """A home on the host, whose matrix can go up to a device."""

    @property
    def order(self) -> Order | None:
        """The order of its stored pieces, or None if it can be cut in any way."""
        raise NotImplementedError

    def pieces(self, needs: str) -> Iterator[Piece]:
        """Pieces that suffice for a pass with those needs or, for "stored", the home's own."""
        raise NotImplementedError

    def uploaded(self, room: _cuda.Room) -> Matrix | None:
        """All of X on the device, if it fits."""
        raise NotImplementedError

    def ready_to_cut(self) -> Uploadable:
        """X in the layout in which it is cut, so that it is not converted on each pass."""
        return self

    def _run_in_room(self, algorithm: Callable[[Home], Result], room: _cuda.Room) -> Result:
        try:
            if (whole := self.uploaded(room)) is not None:
                with new_home(whole, replace(self.setting, results_on_host=True)) as home:
                    return home.run_algorithm(algorithm)
        except MemoryError:
            LOGGER.debug("the device ran out of memory, so the work starts again with %s in pieces", self.name)
        whole = home = None  # type: ignore[assignment]
        setting = replace(self.setting, execution=self.setting.execution._replace(has_tall_host_arrays=True))
        with contextlib.closing(Spill()) as spill:
            return algorithm(PartlyResidentHome(self.sibling(self.matrix, setting).ready_to_cut(), room, spill))

    def run_on_a_gpu(self, algorithm: Callable[[Home], Result]) -> Result:
        with _cuda.room() as room:
            try:
                return self._run_in_room(algorithm, room)
            except BaseException as error:
                release_locals(error)  # or they would keep X on the device for as long as the error is held
                raise


def _row_runs(X: Matrix, piece_bytes: int) -> Iterator[Placed]:
    """Runs of whole rows, of about that size. A sparse X is a checked CSR."""
    if isinstance(X, Dense):
        bounds: Iterable[tuple[int, int]] = spans(X.shape[0], piece_bytes // (X.shape[1] * X.values.itemsize))
    else:
        sizes = X.rows.astype(np.int64) * (X.values.itemsize + X.columns.itemsize)
        sizes += _BYTES_PER_ROW * np.arange(len(sizes))
        cuts = np.searchsorted(sizes, np.arange(0, sizes[-1], piece_bytes)).tolist()
        bounds = itertools.pairwise(sorted({*cuts, X.shape[0]}))
    return ((top, 0, X[top:bottom]) for top, bottom in bounds)


def _cut(X: Matrix, room: _cuda.Room, *, by_rows: bool) -> Iterator[Placed]:
    if not by_rows:
        return ((left, top, piece.T) for top, left, piece in _cut(X.T, room, by_rows=True))
    if isinstance(X, Sparse):
        if not room.is_checked:
            check_structure(X)
        X = X if X.layout == "csr" else as_csr(X)
    return _row_runs(X, room.piece_bytes)


class PartlyResidentHome(Home):
    """X in runs of whole rows or columns, of which the first stay on the device. Tall arrays are on the host."""

    def __init__(self, base: Uploadable, room: _cuda.Room, spill: Spill, *, transposed: bool = False) -> None:
        """Unless `transposed`, the base is seen the way round in which the room keeps its pieces."""
        super().__init__(base.matrix, base.setting)
        self._base, self._room, self._transposed, self.resources = base, room, transposed, base.resources
        self._spill, self.workspace_bytes = spill, room.whole_bytes
        order = base.order
        if order is None:  # cuts go across the long side, so that what every piece needs whole is short
            n, d = self.shape[::-1] if transposed else self.shape
            order = "rows" if (n >= d) != transposed else "columns"
        self.has_whole_rows, self._is_cut_by_rows = order == "rows", order != "columns"
        self._suffices_for = {"sums": True, "cells": order != "entries", "rows": self.has_whole_rows}

    def _pieces(self, needs: str, *, by_rows: bool) -> Iterator[Placed]:
        for top, left, matrix, _ in self._base.pieces(needs):
            cuts = _cut(matrix, self._room, by_rows=by_rows)
            yield from ((top + down, left + across, piece) for down, across, piece in cuts)
        self._room.is_checked = True

    def _parts(self, needs: str) -> Generator[Placed]:
        def oriented(pieces: Iterable[Placed]) -> Iterator[Placed]:
            return ((left, top, X.T) if self._transposed else (top, left, X) for top, left, X in pieces)

        if not self._suffices_for[needs]:
            yield from self._room.sent(self._pieces(needs, by_rows=True), keep=False)
            return
        done, kept = 0, self._room.kept
        while done < len(kept):  # a pass that needs room takes it from the end of these
            yield from oriented(kept[done : done + 1])
            done += 1
        rest = itertools.islice(self._pieces("stored", by_rows=self._is_cut_by_rows), done, None)
        with contextlib.closing(self._room.sent(oriented(rest), keep=done == len(kept))) as sent:
            yield from oriented(sent)

    def _with_room(self, compute: Callable[..., Result], *arguments: Any) -> Result:
        while True:
            try:
                return compute(*arguments)
            except MemoryError as error:
                release_locals(error)  # the failed step's arrays may be in a cycle with its traceback
                if not (self._room.give_way() or self._spill.start()):
                    raise

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        with contextlib.suppress(MemoryError), contextlib.closing(self._parts(work.needs)) as parts:
            return traverse_pieces(self, parts, work, by_rows, by_columns, self._with_room, self._spill)
        if self._spill.start():
            LOGGER.debug("a pass ran out of memory on the device, and starts again with the solver's state on the host")
            return self.traverse(work, by_rows, by_columns)
        LOGGER.debug("a pass ran out of memory on the device, and starts again in the smallest pieces")
        self._room.kept.clear()
        return self._base.traverse(work, by_rows, by_columns)

    def sibling(self, matrix: Any, setting: Setting) -> Self:
        is_transposed = setting.where.transposed != self.setting.where.transposed
        base = self._base.T if is_transposed else self._base.sibling(matrix, setting)
        return type(self)(base, self._room, self._spill, transposed=self._transposed != is_transposed)
