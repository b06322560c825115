"""Reads the values in a chunk of a table: by the quick parser, else by NumPy, else cell by cell.

The first two take only rows that the last would read alike, so that a cell means the same in any company.
"""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from cgpu._base.text import excerpt
from cgpu._files.account import BLANK, COMMENT, Account
from cgpu._files.source import FileError
from cgpu._files.streams import TextChunk, plainly_spelt

from .cells import is_number, is_summary, may_hold_a_summary, to_number
from .decimal_mark import DecimalMark
from .layout import TableLayout
from .rows import WHITESPACE, Row, rows_of

_SWAP_MARKS = str.maketrans(",.", ".,")
_NO_MARK = "\xff"  # a byte that UTF-8 never has
_SUMMARY = "the summary rows of HTSeq or STAR, such as __no_feature or N_unmapped"
_EMPTY_ROW = "only empty cells, so later rows move up; if that is a sample, fill it in"


def _must_be_empty(cell: str) -> float:
    if cell.strip():
        raise ValueError(cell)
    return 0.0


@dataclass(frozen=True)
class ValueReader:
    layout: TableLayout
    decimal: DecimalMark
    account: Account
    mend_for_a_gap: str

    def quickly(self, parsers: ModuleType, chunk: TextChunk) -> np.ndarray | None:
        """Try the quick parser, maybe on another thread. While the decimal mark is open, it takes only integers."""
        columns, delimiter, decimal = self.layout.columns, self.layout.delimiter, self.decimal.known
        if delimiter not in "\t ,;|" or delimiter == decimal:
            return None
        kinds = np.full(columns.width, parsers.TEXT)
        kinds[columns.empty] = parsers.EMPTY
        kinds[columns.values] = parsers.VALUE
        return parsers.table(chunk.data, chunk.line_count, kinds, delimiter, decimal or _NO_MARK)

    def _with_numpy(self, chunk: TextChunk) -> np.ndarray | None:
        columns, delimiter, decimal = self.layout.columns, self.layout.delimiter, self.decimal.known
        if decimal == "," == delimiter or not chunk.text.strip():
            return None
        if columns.first and any(f"\n{mark}" in f"\n{chunk.text}" for mark in "#%"):
            return None  # a comment could pass for a named row
        text = chunk.text.replace("\u2212", "-") if delimiter == WHITESPACE else plainly_spelt(chunk.text)
        if decimal == ",":
            text = text.translate(_SWAP_MARKS)
        elif decimal is None and delimiter != ".":
            text = text.replace(".", "_")  # so that no value with a point is taken yet
        converters: dict[Any, Any] = dict.fromkeys([*range(columns.first), *columns.texts], len)
        converters |= dict.fromkeys(columns.empty, _must_be_empty)
        separator = None if delimiter == WHITESPACE else delimiter
        try:
            table = np.loadtxt(
                text.split("\n"), delimiter=separator, comments=None, quotechar='"', converters=converters, ndmin=2
            )
        except (ValueError, TypeError):
            return None
        # Between spaces a lone quote is a word, and other spaces may be part of one. In one column a blank is a gap.
        must_match = columns.width == 1 or (separator is None and '"' in text)
        if table.shape[1] != columns.width or (must_match and len(table) != text.rstrip().count("\n") + 1):
            return None
        return table[:, columns.values] if columns.texts else table[:, columns.first : columns.stop]

    def _check_empty_columns(self, row: Row) -> None:
        for column in self.layout.columns.empty:
            if cell := "".join(row.cells[column : column + 1]):
                if is_number(cell):
                    raise FileError(
                        f"line {row.number}, column {column + 1}: {excerpt(cell)} stands in a column that other rows "
                        "leave empty; remove it, or fill the column in"
                    )
                self.account.enter(f"left out the remarks in column {column + 1}, which is otherwise empty")

    def _value(self, number: int, column: int, cell: str) -> float:
        """The line and the column count from 1."""
        decimal = self.decimal.known or "."
        if (value := to_number(cell, decimal)) is not None:
            return value
        if not cell:
            mend = "; if it is a header over row names, give --header-rows 1 --name-columns 1" * (number == column == 1)
            raise FileError(f"line {number}, column {column} is empty; {self.mend_for_a_gap}{mend}")
        if is_number(cell):
            mend = f"the decimal mark was taken as {decimal!r}, which --decimal (decimal=) changes"
        else:
            mend = "mend it, or skip names with --header-rows or --name-columns (header_rows=, name_columns=)"
        raise FileError(f"line {number}, column {column}: {excerpt(cell)} is not a number; {mend}")

    def _values_in(self, row: Row) -> list[float]:
        columns, (number, cells, _) = self.layout.columns, row
        if len(cells) <= columns.values[-1] or any(cells[columns.width :]):
            raise FileError(
                f"line {number} has {len(cells)} cell{'s' * (len(cells) != 1)} where other rows have {columns.stop}; "
                "mend the row, or fetch the file again if it is cut off"
            )
        self._check_empty_columns(row)
        return [self._value(number, column + 1, cells[column]) for column in columns.values]

    def _role(self, row: Row) -> str | None:
        if any(row.cells):
            if is_summary(row.cells):
                return _SUMMARY
            return None if self.layout.columns.is_data(row.cells) else COMMENT
        return _EMPTY_ROW if len(row.cells) > 1 or self.layout.columns.width == 1 else BLANK

    def read(self, chunk: TextChunk, table: np.ndarray | None) -> np.ndarray:
        """The chunk's values. `table` is what the quick parser made of it."""
        layout, columns = self.layout, self.layout.columns
        if table is None:
            table = self._with_numpy(chunk)
        if table is None and not self.decimal.known:
            self.decimal.decide(layout.rows_in(chunk))
            table = self._with_numpy(chunk) if self.decimal.known else None
        is_plain = table is not None and not (columns.first and may_hold_a_summary(chunk.text))
        if is_plain and table is not None and len(table) == chunk.line_count:
            return table
        if is_plain and table is not None and '"' not in chunk.text and columns.width > 1:
            self.account.take_lines(chunk.numbered(), lambda line: None if line.strip() else BLANK, routine=[BLANK])
            return table
        rows = list(rows_of(chunk.lines(), chunk.first_line, layout.delimiter)) if chunk.text else []
        data = self.account.take_lines([(row.number, row) for row in rows], self._role, routine=[BLANK])
        is_kept = [not is_summary(row.cells) for row in rows if self._role(row) in (None, _SUMMARY)]
        if table is not None and len(table) == len(is_kept):
            return table if all(is_kept) else table[is_kept]
        return np.array([self._values_in(row) for _, row in data], float).reshape(-1, len(columns.values))
