"""The second stage: which columns hold values, names, text or nothing.

A column's role is that of most of its cells, so that no single row can change it by standing in the sample.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from cgpu._files.source import FileError

from .cells import filled_width, is_comment, is_number, is_quantity, is_summary, is_text
from .rows import Row
from .sample import Sample

_TEXTS_PER_NUMBER = 10  # a column with more numbers among its text is data with a fault


@dataclass(frozen=True)
class Columns:
    """The columns' roles, from the left: a margin, names, values with some text among them, and empty cells."""

    margin: int
    """The first column that is not empty."""
    first: int
    """The first that holds a value."""
    stop: int
    """One past the last that is not empty."""
    width: int
    """How many cells a row usually has."""
    texts: frozenset[int] = frozenset()
    """The columns of text, and of annotations, from `first` to `stop`."""

    @functools.cached_property
    def values(self) -> list[int]:
        return [column for column in range(self.first, self.stop) if column not in self.texts]

    @functools.cached_property
    def empty(self) -> list[int]:
        return [*range(min(self.margin, self.first)), *range(self.stop, self.width)]

    @property
    def has_names(self) -> bool:
        return self.first > self.margin

    def values_in(self, cells: list[str]) -> list[str]:
        return [cells[column] for column in self.values if column < len(cells)]

    def is_full(self, cells: list[str]) -> bool:
        """Whether the row has a number in every column of values, and no cell too many."""
        values = self.values_in(cells)
        return len(values) == len(self.values) and not any(cells[self.stop :]) and all(map(is_number, values))

    def is_data(self, cells: list[str]) -> bool:
        """A full row is no comment, whatever its name starts with."""
        return not is_summary(cells) and (not is_comment(cells) or (self.first > 0 and self.is_full(cells)))


def rows_with_numbers(sample: Sample) -> list[list[str]]:
    rows = [row.cells for row in sample.rows if not is_comment(row.cells) and any(map(is_number, row.cells))]
    if not rows:
        raise FileError("holds no rows of numbers; check the file, or name its separator with --delimiter (delimiter=)")
    return rows[1:] if len(rows) > 2 else rows  # a title or a header may have numbers in it


def is_mostly(test: Callable[[str], object], column: int, rows: list[list[str]]) -> bool:
    return 2 * sum(len(cells) > column and bool(test(cells[column])) for cells in rows) > len(rows)


def _is_text_column(column: int, rows: list[list[str]]) -> bool:
    """Text may have gaps, and a cell now and then that reads as a number."""
    texts = numbers = 0
    for cell in (cells[column] for cells in rows if len(cells) > column):
        if is_number(cell) or is_quantity(cell):
            numbers += 1
        else:
            texts += is_text(cell)
        if numbers > max(1, len(rows) // _TEXTS_PER_NUMBER):
            return False
    allowed = max(1, texts // _TEXTS_PER_NUMBER) if texts > 2 else 0
    return texts > 0 and numbers <= allowed


def find_columns(sample: Sample, name_columns: int | None) -> Columns:
    rows = rows_with_numbers(sample)
    # Among equally common widths the widest wins, so that a short row is the one reported.
    width = max(Counter(map(len, rows)).items(), key=lambda pair: pair[::-1])[0]
    usual = [cells for cells in rows if len(cells) == width]

    def is_used(column: int) -> bool:
        return not is_mostly(lambda cell: not cell, column, usual)

    margin = next(filter(is_used, range(width)), 0)
    stop = 1 + next(filter(is_used, reversed(range(width))), max(map(filled_width, usual)) - 1)
    first = next((k for k in range(margin, stop) if not is_mostly(is_text, k, rows)), stop - 1)
    if name_columns is not None:
        if name_columns >= stop:
            raise FileError(f"has {stop} columns, so --name-columns (name_columns=) {name_columns} leaves no values")
        first = name_columns
    texts = frozenset(k for k in range(first + 1, stop) if len(sample.rows) > 1 and _is_text_column(k, rows))
    return Columns(margin, first, stop, width, texts)


def without_annotations(columns: Columns, annotations: frozenset[int]) -> Columns:
    columns = replace(columns, texts=columns.texts | annotations & set(range(columns.first, columns.stop)))
    if not columns.values:
        raise FileError("has annotations, but no column of values; check the file")
    return columns


def with_late_text(columns: Columns, sampled: list[Row], all_rows: Callable[[], Iterable[Row]]) -> Columns:
    """Decide each column that has only gaps in the sample by its first cell in the file that is text or a number."""

    def bears_on(column: int, row: Row) -> bool:
        return column < len(row.cells) and (is_number(row.cells[column]) or is_text(row.cells[column]))

    undecided = {k for k in columns.values[1:] if not any(bears_on(k, row) for row in sampled)}
    texts = set(columns.texts)
    for row in all_rows() if undecided else ():
        decided = {column for column in undecided if bears_on(column, row)}
        if any(is_number(row.cells[column]) or is_quantity(row.cells[column]) for column in decided):
            break  # that column holds values, so its gaps are an error
        texts |= decided
        if not (undecided := undecided - decided):
            break
    return replace(columns, texts=frozenset(texts))


def widened_to_header(columns: Columns, data: list[Row]) -> Columns:
    """A column that the header names is no stray separator, even if it is empty."""
    rows = [row.cells for row in data]
    texts = {k for k in range(columns.stop, columns.width) if _is_text_column(k, rows)}
    return replace(columns, stop=columns.width, texts=columns.texts | texts)
