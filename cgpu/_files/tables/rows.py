"""Splits lines of delimited text into rows of cells. A quoted cell may run over several lines."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
import threading
from collections.abc import Iterator
from typing import NamedTuple

from cgpu._files.source import FileError

from .cells import is_number

WHITESPACE = " "

_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_FIRST_WORD = re.compile(r'[ \t]*+([^ \t"][^ \t]*+)[ \t]++(?=[^ \t])')
_FIELD_LIMIT = threading.Lock()


class Row(NamedTuple):
    number: int
    """Of the line on which the row ends."""
    cells: list[str]
    text: str


def _words(line: str) -> list[str]:
    """A word that leads a line ends only at a plain space or a tab, since vocabularies hold all the other spaces."""
    words = []
    if not (line.isascii() and line.isprintable()) and (first := _FIRST_WORD.match(line)):
        words = [first[1].strip() if is_number(first[1].strip()) else first[1]]
        line = line[first.end() :]
    return words + ([quoted or plain for quoted, plain in _WORD.findall(line)] if '"' in line else line.split())


def _quoted_row(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells of the row that starts on that line, and how many lines it takes: one too many if it is not closed."""

    def read() -> tuple[list[str], int]:
        remaining = (lines[place] + "\n" for place in range(start, len(lines)))
        reader = csv.reader(itertools.chain(remaining, [""]), delimiter=delimiter, skipinitialspace=True)
        return next(reader), reader.line_num

    with contextlib.suppress(csv.Error):
        return read()
    # The csv module limits a cell's length for the whole process, so the limit is lifted for this row alone.
    with _FIELD_LIMIT:
        limit = csv.field_size_limit(2**31 - 1)
        try:
            return read()
        finally:
            csv.field_size_limit(limit)


def _swallows_rows(lines: list[str], delimiter: str) -> bool:
    """Whether the lines of one quoted row would each be a row, with numbers in the same columns, but for the quotes."""

    def numeric_columns(line: str) -> list[bool]:
        return [is_number(cell.strip()) for cell in line.split(delimiter)]

    pattern = numeric_columns(lines[0])
    return any(pattern) and any(numeric_columns(line) == pattern for line in lines[1:])


def rows_of(lines: list[str], first_line: int, delimiter: str, *, forgiving: bool = False) -> Iterator[Row]:
    """Every row, the empty ones included. A stray quote is an error or, if `forgiving`, a character like any other."""
    place = 0
    while place < len(lines):
        text, count = lines[place], 1
        if delimiter == WHITESPACE:
            cells = _words(text)
        elif '"' not in text:
            cells = [cell.strip() for cell in text.split(delimiter)]
        else:
            cells, count = _quoted_row(lines, place, delimiter)
            is_closed = place + count <= len(lines)
            if count > 1 and (not is_closed or _swallows_rows(lines[place : place + count], delimiter)):
                if not forgiving:
                    raise stray_quote(first_line + place, first_line + place + count - 1 if is_closed else None)
                cells, count = text.split(delimiter), 1
            cells, text = [cell.strip() for cell in cells], "\n".join(lines[place : place + count])
        place += count
        yield Row(first_line + place - 1, cells, text)


def stray_quote(line: int, closed_in: int | None) -> FileError:
    fate = "is never closed" if closed_in is None else f"takes in the rows down to line {closed_in}"
    return FileError(
        f"line {line} opens a quote that {fate}; remove it, or double it and put the cell in quotes, "
        "or fetch the file again if it is cut off"
    )


def unfinished_row(text: str, delimiter: str) -> int:
    """Where the last row starts, if the text ends inside a quoted cell; else its length."""
    if delimiter == WHITESPACE or '"' not in text:
        return len(text)
    # A quote opens a cell only at the cell's start.
    cell = rf'(?: *+"(?:[^"]++|"")*+"|(?! *"))[^{re.escape(delimiter)}\n]*+'
    finished = re.match(rf"(?:{cell}(?:{re.escape(delimiter)}{cell})*+(?:\n|\Z))*+", text)
    return finished.end() if finished else 0
