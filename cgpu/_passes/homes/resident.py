"""A host matrix or a file, for an algorithm on a GPU: it goes up once, as far as it fits, and stays for the call."""

from __future__ import annotations

import contextlib
import itertools
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from cgpu._base.chunked import Piece
from cgpu._base.faults import check_structure
from cgpu._base.matrix import Dense, Matrix, Sparse, on_host, spans
from cgpu._base.memory import available_bytes
from cgpu._base.notes import LOGGER
from cgpu._base.types import HomeArray
from cgpu._passes.home import Home, Pass, Setting
from cgpu._passes.rows import entries_of
from cgpu.backends import _cuda, as_csr, resolve_backend

from .memory import MemoryHome
from .stream import StreamHome, traverse_pieces

Result = TypeVar("Result")
Placed = tuple[int, int, Matrix]

_HOST_COPIES = 8  # of a sparse file's size, at most, while its pieces are joined
_BYTES_PER_ROW = 32  # a sparse row's pointer, and the least that a pass adds for it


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


def _cut(X: Matrix, by_rows: bool, piece_bytes: int) -> Iterator[Placed]:
    if not by_rows:
        return ((left, top, piece.T) for top, left, piece in _cut(X.T, True, piece_bytes))
    if isinstance(X, Sparse):
        check_structure(X)
        X = X if X.layout == "csr" else as_csr(X)
    return _row_runs(X, piece_bytes)


class PartlyResidentHome(Home):
    """X in runs of whole rows or columns, of which the first stay on the device. Tall arrays are on the host."""

    def __init__(self, base: Home, room: _cuda.Room, transposed: bool = False) -> None:
        """Without `transposed`, the base is seen the way round in which the room keeps its pieces."""
        super().__init__(base.matrix, base.setting)
        self._base, self._room, self._transposed, self._open = base, room, transposed, base._open
        self.workspace_bytes = room.whole_bytes
        is_file = isinstance(base, StreamHome)
        n, d = self.shape[::-1] if transposed else self.shape
        # Cuts go across the long side, so that the arrays that every piece needs whole are the short ones.
        self.has_whole_rows = base.matrix.order == "rows" if is_file else (n >= d) != transposed
        self._is_cut_by_rows = base.matrix.order != "columns" if is_file else self.has_whole_rows
        self._are_cells = not is_file or base.matrix.order != "entries"

    def _pieces(self, needs: str, by_rows: bool) -> Iterator[Placed]:
        sources = self._base.pieces(needs) if isinstance(self._base, StreamHome) else [Piece(0, 0, self.matrix, 1)]
        for top, left, matrix, _ in sources:
            yield from ((top + i, left + j, piece) for i, j, piece in _cut(matrix, by_rows, self._room.piece_bytes))

    def _parts(self, needs: str) -> Generator[Placed]:
        def turned(pieces: Iterable[Placed]) -> Iterator[Placed]:
            return ((left, top, X.T) if self._transposed else (top, left, X) for top, left, X in pieces)

        if not (needs == "sums" or (self._are_cells if needs == "cells" else self.has_whole_rows)):
            yield from self._room.sent(self._pieces(needs, by_rows=True), keep=False)
            return
        done, kept = 0, self._room.kept
        while done < len(kept):  # a pass that needs room takes it from the end of these
            yield from turned(kept[done : done + 1])
            done += 1
        rest = itertools.islice(self._pieces("stored", self._is_cut_by_rows), done, None)
        with contextlib.closing(self._room.sent(turned(rest), keep=done == len(kept))) as sent:
            yield from turned(sent)

    def _with_room(self, compute: Callable[..., Result], *arguments: Any) -> Result:
        while True:
            try:
                return compute(*arguments)
            except MemoryError:
                if not self._room.give_way():
                    raise

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        with contextlib.suppress(MemoryError), contextlib.closing(self._parts(work.needs)) as parts:
            return traverse_pieces(self, parts, work, by_rows, by_columns, self._with_room)
        LOGGER.debug("a pass ran out of memory on the device, and starts again in the smallest pieces")
        self._room.kept.clear()
        return self._base.traverse(work, by_rows, by_columns)

    def _sibling(self, matrix: Any, setting: Setting) -> Self:
        is_turned = setting.where.transposed != self.setting.where.transposed
        base = self._base.T if is_turned else self._base._sibling(matrix, setting)
        return type(self)(base, self._room, self._transposed != is_turned)


def _joined(home: StreamHome, most_bytes: int) -> Sparse | None:
    """A sparse file as one CSR on the host, unless it is larger than that."""
    entries, size = [], 0
    for top, left, piece, _ in home.pieces("stored"):
        values, rows, columns = entries_of(piece)
        if (size := size + len(values) * (values.itemsize + 4)) > most_bytes:
            return None
        entries.append((values, rows.astype(np.int64) + top, columns.astype(np.int64) + left))
    if not size or home.shape[0] > size:  # pointers would outweigh it
        return None
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    X = as_csr(Sparse("coo", home.shape, values, rows, columns))
    index = np.int32 if max(*X.shape, len(X.values)) < 2**31 else np.int64
    return replace(X, rows=X.rows.astype(index), columns=X.columns.astype(index))


def _on_device(home: Home, room: _cuda.Room) -> Matrix | None:
    """All of X, if it fits."""
    X = home.matrix
    if isinstance(home, StreamHome) and not home.sparse:
        if home.shape[0] * home.shape[1] * home.dtype.itemsize > room.whole_bytes:
            return None
        return room.assembled(home.shape, home.dtype, X.order != "columns", (p[:3] for p in home.pieces("stored")))
    if isinstance(home, StreamHome):
        X = _joined(home, min(room.whole_bytes, available_bytes() // _HOST_COPIES))
    return room.whole(X) if X is not None and room.size_of(X) <= room.whole_bytes else None


def _in_home(algorithm: Callable[[Home], Result], home: Home) -> Result:
    with home:
        on_device = isinstance(home, MemoryHome) and not on_host(home.matrix)
        return algorithm(home.for_many_passes() if on_device else home)


def _from_host(algorithm: Callable[[Home], Result], home: Home, room: _cuda.Room) -> Result:
    try:
        if (whole := _on_device(home, room)) is not None:
            return _in_home(algorithm, MemoryHome(whole, replace(home.setting, results_on_host=True)))
    except MemoryError:
        LOGGER.debug("the device ran out of memory, so the work starts again with %s in pieces", home.name)
    whole = None
    if home.sparse:  # the layout in which it is cut, once and not on each pass
        home = home.for_many_passes() if home.shape[0] >= home.shape[1] else home.T.for_many_passes().T
    return algorithm(PartlyResidentHome(home, room))


def run_algorithm(algorithm: Callable[[Home], Result], home: Home) -> Result:
    """Enter the home, and run what makes several passes over it. On a GPU it may have to start a second time."""
    home = home.parsed_once() if isinstance(home, StreamHome) else home
    is_on_host = isinstance(home, StreamHome) or (isinstance(home, MemoryHome) and on_host(home.matrix))
    if not (is_on_host and resolve_backend(home.setting.backend) == "cuda"):
        return _in_home(algorithm, home)
    with home, _cuda.room() as room:
        try:
            return _from_host(algorithm, home, room)
        except BaseException as error:
            # A notebook keeps the last traceback, and its frames would keep X on the device.
            LOGGER.debug("%s", traceback.format_exc())
            error.__context__ = error.__cause__ = None
            raise error.with_traceback(None)  # noqa: B904
