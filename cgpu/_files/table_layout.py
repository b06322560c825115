"""Works out how a delimited text file is laid out, from its first lines, and says what it assumed."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from .cells import WHITESPACE, is_comment, is_number, is_text, split_rows, to_number
from .source import FileError, Options, note
from .streams import Chunk, excerpt

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)  # on a tie, the earlier one wins
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**18


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    header_rows: int
    first: int
    """The first cell of a row that holds a value."""
    stop: int
    """One past the last; any cells after it must be empty."""
    cells: int
    """How many cells a row usually has."""


def _guess_delimiter(lines: list[str]) -> str:
    def numeric_share(delimiter: str) -> float:
        rows = [cells for _, cells in split_rows(lines, 1, delimiter) if not is_comment(cells)]
        if not rows or (delimiter != WHITESPACE and 2 * sum(len(cells) > 1 for cells in rows) < len(rows)):
            return -1
        shares = []
        for cells in rows:
            # Commas and spaces also occur inside cells, so they get the benefit of one name at most.
            most = min(len(cells) - 1, 1 if delimiter in ", " else 20)
            named = next((k for k in range(most) if not is_text(cells[k])), most)
            values = [cell for cell in cells[named:][:50] if cell]
            if any(map(is_number, values)):
                shares.append(sum(not is_text(cell) for cell in values) / len(values))
        return sum(shares) / len(shares) * min(1, 2 * len(shares) / len(rows)) if shares else 0

    return max(_DELIMITERS, key=numeric_share)


def _filled(cells: list[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return max(k + 1 for k, cell in enumerate(cells) if cell)


def _counts_up(cells: list[str]) -> bool:
    return (
        len(cells) > 1
        and all(c.isdecimal() for c in cells)
        and [int(c) - int(cells[0]) for c in cells] == list(range(len(cells)))
    )


def _count_preamble(rows: list[list[str]], first: int, stop: int, named: bool) -> int:
    """How many leading rows are titles or headers. A data row with a fault must not pass for one."""
    preamble = 0
    for k, cells in enumerate(rows):
        values = cells[first:stop]
        numbers, texts = sum(map(is_number, values)), sum(map(is_text, values))
        if numbers == stop - first and _filled(cells) == stop and not is_comment(cells):
            break
        title = (
            _filled(cells) != stop and is_text(cells[0]) and (texts > 0 or not named or _filled(cells) == 1)
        )
        if is_comment(cells) or texts > numbers or (title and (numbers < stop - first or not named)):
            preamble = k + 1
    if preamble < len(rows) - 1:
        cells = rows[preamble]
        index_below = _counts_up([row[0] for row in rows[preamble + 1 :]])
        if not cells[0] and _filled(cells) == stop and (named or (index_below and _counts_up(cells[1:stop]))):
            preamble += 1  # numbers as column names, over a column of row names, as pandas writes
    return preamble


def _guess_decimal(rows: list[tuple[int, list[str]]], delimiter: str) -> str:
    marked = [(number, cell) for number, cells in rows for cell in cells if "," in cell or "." in cell]
    votes = Counter(
        "." if to_number(cell, ",") is None else ","
        for _, cell in marked[:5000]
        if (to_number(cell, ".") is None) != (to_number(cell, ",") is None)
    )
    if votes:
        return votes.most_common(1)[0][0]
    for number, cell in marked:
        if "," in cell and is_number(cell):
            if delimiter == ";":
                return ","
            raise FileError(
                f"line {number}: the comma in {excerpt(cell)} may mark decimals or thousands; "
                "settle it with --decimal , or --decimal . (decimal=)"
            )
    return "."


def _sample(chunk: Chunk) -> list[str]:
    lines, size, filled = [], 0, 0
    for line in chunk.lines():
        lines.append(line)
        if line.strip() and line[0] not in "#%":
            size, filled = size + len(line), filled + 1
        if filled >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and filled >= 12):
            break
    return lines


class _LayoutFinder:
    """Each step settles one more thing about the sample, and notes what it had to assume."""

    def __init__(self, chunk: Chunk, options: Options) -> None:
        self.chunk, self.options, self.lines = chunk, options, _sample(chunk)
        given = {"tab": "\t", "space": WHITESPACE}.get(options.delimiter or "", options.delimiter)
        self.delimiter = given or _guess_delimiter(self.lines)
        self.rows = split_rows(self.lines, chunk.first_line, self.delimiter)

    def find_value_columns(self) -> None:
        body = [cells for _, cells in self.rows if not is_comment(cells) and any(map(is_number, cells))]
        if not body:
            raise FileError(
                "holds no rows of numbers; check the file, or name its separator with --delimiter (delimiter=)"
            )
        body = body[len(body) > 2 :]  # a title or header may have numbers in it
        # Among equally common widths the widest wins, so that a short row is the one reported.
        self.cells = max(Counter(map(len, body)).items(), key=lambda pair: pair[::-1])[0]
        self.stop = max(_filled(cells) for cells in body if len(cells) == self.cells)
        self.margin = min(next(k for k, cell in enumerate(cells) if cell) for cells in body)

        def holds_names(column: int) -> bool:
            return 2 * sum(len(cells) > column and is_text(cells[column]) for cells in body) > len(body)

        self.first = next((k for k in range(self.margin, self.stop) if not holds_names(k)), self.stop - 1)
        if (given := self.options.name_columns) is not None:
            if given >= self.stop:
                raise FileError(
                    f"has {self.stop} columns, so --name-columns (name_columns=) {given} leaves no values"
                )
            self.first = given

    def find_header(self) -> None:
        count, rows = 0, [cells for _, cells in self.rows]
        if self.options.header_rows is None:
            count = _count_preamble(rows, self.first, self.stop, self.first > self.margin)
        self.data = [(number, cells) for number, cells in self.rows[count:] if not is_comment(cells)]
        if not self.data:
            raise FileError(
                "holds no full row of numbers; remove its columns of text, or set --delimiter (delimiter=)"
            )
        self.header = header = rows[count - 1] if count and not is_comment(rows[count - 1]) else []
        self.header_rows = self.rows[count - 1][0] if count else self.chunk.first_line - 1
        names_every_cell = len(header) == self.cells and header[-1] and not any(map(is_number, header))
        if names_every_cell and self.delimiter != WHITESPACE:
            self.stop = self.cells  # a named column with nothing in it is missing data, not a stray separator
        self._refuse_two_or_one()

        for number, cells in self.rows[:count]:
            if not is_comment(cells):
                role = (
                    "the header" if cells is header and (_filled(cells) > 1 or self.stop == 1) else "a title"
                )
                note(f"took line {number} as {role}: {excerpt(self.lines[number - self.chunk.first_line])}")
        number, values = self.data[0][0], self.data[0][1][self.first : self.stop]
        if self.options.header_rows is None and not header and len(values) > 2 and _counts_up(values):
            note(
                f"line {number} counts up like a header, but was kept as data; "
                f"--header-rows {number} (header_rows={number}) drops it"
            )
        if self.cells > self.stop:
            note(f"ignored the empty cells after column {self.stop}")

    def _refuse_two_or_one(self) -> None:
        """One name above lines such as 1,5."""
        guessed_comma = self.options.delimiter is None and self.delimiter == ","
        one_name_over_two = len(self.header) == 1 and self.cells == 2 and self.first == 0
        if guessed_comma and one_name_over_two and not re.search(r"\d\.\d", self.chunk.text):
            raise FileError(
                f"line {self.data[0][0]} may be two columns, or one with a decimal comma; settle it with "
                "--delimiter , or --delimiter ';' (delimiter=)"
            )

    def find_row_names(self) -> None:
        """A first column of numbers is names if the header leaves it unnamed, as pandas and R do."""
        if self.options.name_columns is not None:
            return
        if self.first == 0 and self.stop > 1:
            header, index_like = self.header, _counts_up([cells[0] for _, cells in self.data])
            if (len(header) >= self.stop and not header[0]) or (
                index_like and len(header) == self.stop - 1 > 1
            ):
                self.first = 1
            elif index_like and len(self.data) > 2:
                note(
                    "column 1 counts up like an index, but was kept as data; --name-columns 1 (name_columns=1) drops it"
                )
        if self.first > self.margin:
            columns = f"columns 1 to {self.first}" if self.first > 1 else "column 1"
            note(f"took {columns} as row names: {excerpt(''.join(self.data[0][1][self.margin :][:1]))}, ...")

    def find_decimal(self) -> str:
        if self.options.decimal:
            return self.options.decimal
        values = [(number, cells[self.first : self.stop]) for number, cells in self.data]
        decimal = _guess_decimal(values, self.delimiter)
        has_points = any("." in cell for _, cells in values for cell in cells)
        if self.delimiter == ";" and not has_points and re.search(r"\d,\d", self.chunk.text):
            decimal = ","  # the first fraction may come after the sample
        if decimal == ",":
            note("took the comma as the decimal mark; --decimal (decimal=) settles it")
        return decimal


def detect_layout(chunk: Chunk, options: Options) -> Layout:
    """`chunk` starts after the header rows, if the user has given their number."""
    found = _LayoutFinder(chunk, options)
    found.find_value_columns()
    found.find_header()
    found.find_row_names()
    return Layout(
        found.delimiter, found.find_decimal(), found.header_rows, found.first, found.stop, found.cells
    )
