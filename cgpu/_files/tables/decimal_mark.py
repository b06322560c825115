"""A table's decimal mark. Only cells in columns of values bear on it, wherever in the file they stand."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from cgpu._base.text import excerpt
from cgpu._files.account import Account
from cgpu._files.source import FileError
from cgpu._files.streams import TextChunk, may_occur_in

from .cells import is_number, to_number
from .layout import TableLayout
from .rows import Row

Cell = tuple[int, str]
"""The number of its line, and its text."""

_MOST_VOTES = 1000
_TWO_POINTS = re.compile(rb"\.\d{3}\.\d")
_QUOTED_COMMA = re.compile(rb'"[^",\n]*+,\d')


def _marked_cells(rows: Iterable[Row], layout: TableLayout) -> Iterator[Cell]:
    for row in rows:
        marked = [cell for cell in layout.columns.values_in(row.cells) if "," in cell or "." in cell]
        if marked and layout.columns.is_data(row.cells):
            yield from ((row.number, cell) for cell in marked if is_number(cell))


def _mark_shown_by(cell: str) -> str | None:
    """The one decimal mark with which the cell is a number, or None if both would do, as for 1,234."""
    marks = [mark for mark in ".," if to_number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


class DecimalMark:
    """A table's mark, which stays open until a value needs it. So a table of integers is read only once."""

    def __init__(
        self, given: str | None, layout: TableLayout, chunks: Callable[[], Iterator[TextChunk]], account: Account,
        path: Path | None,
    ) -> None:  # fmt: skip
        self.known = given
        self.is_evident = False
        """Whether the first rows show it beyond doubt."""
        self._layout, self._chunks, self._account, self._path = layout, chunks, account, path

    def decide(self, rows: Iterable[Row]) -> None:
        """Decide it if these rows need it: by most of their cells or, if none of those tells, by the whole file."""
        if self.known or not (cells := list(itertools.islice(_marked_cells(rows, self._layout), _MOST_VOTES))):
            return
        votes = Counter(filter(None, (_mark_shown_by(cell) for _, cell in cells)))
        self.known = votes.most_common(1)[0][0] if votes else self._from_the_whole_file()
        self.is_evident = bool(votes) and cells[0][0] <= self._layout.preamble.data[-1].number
        if self.known == ",":
            self._account.enter("took the comma as the decimal mark; --decimal (decimal=) overrides that")

    def _search(self, may_hold: Callable[[bytes], bool]) -> Iterator[Cell]:
        """The marked cells of each chunk that passes the test. The file's bytes are tried first, which is quick."""
        if self._path and not may_occur_in(self._path, may_hold):
            return
        for chunk in self._chunks():
            if may_hold(chunk.data.tobytes()):
                yield from _marked_cells(self._layout.rows_in(chunk), self._layout)

    def _may_hold_a_comma_or_two_points(self, text: bytes) -> bool:
        if b"," in text and (self._layout.delimiter != "," or (b'"' in text and _QUOTED_COMMA.search(text))):
            return True
        is_point = np.frombuffer(text, np.uint8) == ord(".")
        return bool((is_point[4:] & is_point[:-4]).any() and _TWO_POINTS.search(text))

    def _from_the_whole_file(self) -> str:
        doubtful = None
        for number, cell in self._search(self._may_hold_a_comma_or_two_points):
            if mark := _mark_shown_by(cell):
                return mark
            if "," in cell:
                doubtful = number, cell
                break
        if doubtful is None:
            if self._layout.delimiter != ",":
                self._account.enter(
                    "took the point as the decimal mark, though it may group thousands; "
                    "--decimal (decimal=) overrides that"
                )
            return "."
        shown = (_mark_shown_by(cell) for _, cell in self._search(lambda text: b"." in text or b"," in text))
        if mark := next(filter(None, shown), "," if self._layout.delimiter == ";" else None):
            return mark
        raise FileError(
            f"line {doubtful[0]}: the comma in {excerpt(doubtful[1])} may mark decimals or thousands; "
            "choose with --decimal , or --decimal . (decimal=)"
        )
