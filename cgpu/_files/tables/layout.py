"""Works out how a table of text is laid out, in stages that each take what the earlier ones found.

The first rows give each column its role, and every later row is held to that. What they leave open is decided by the
first cell in the file that bears on it.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cgpu._files.source import FileError, Options
from cgpu._files.streams import TextChunk

from .cells import filled_width, is_number
from .columns import Columns, find_columns, widened_to_header, with_late_text, without_annotations
from .preamble import Preamble, find_preamble
from .row_names import refuse_amounts_as_names, with_index_as_names
from .rows import WHITESPACE, Row, rows_of
from .sample import Sample, take_sample

Body = Callable[[int, str], Iterator[TextChunk]]
"""Gives the table in chunks of whole rows, from the number of lines to skip and the delimiter."""


@dataclass(frozen=True)
class TableLayout:
    sample: Sample
    preamble: Preamble
    columns: Columns
    titles: tuple[str, ...]
    """One for each column up to the last that is not empty, if there is a header."""
    index_levels: int
    """How many columns of numbers the header showed to be names."""

    @property
    def delimiter(self) -> str:
        return self.sample.delimiter

    @property
    def header_rows(self) -> int:
        return _lines_above_data(self.sample, self.preamble)

    def rows_in(self, chunk: TextChunk) -> Iterator[Row]:
        """The chunk's rows that have a filled cell."""
        return (row for row in rows_of(chunk.lines(), chunk.first_line, self.delimiter) if any(row.cells))


def _lines_above_data(sample: Sample, preamble: Preamble) -> int:
    return preamble.rows[-1].number if preamble.rows else sample.first_line - 1


def _names_every_cell(header: list[str], columns: Columns) -> bool:
    return len(header) == columns.width and bool(header[-1]) and not any(map(is_number, header))


def _refuse_two_or_one(preamble: Preamble, columns: Columns, chunks: Iterator[TextChunk]) -> None:
    """Under one name, lines such as 1,5 are two columns only if a decimal point shows it."""
    one_name_over_two = len(preamble.header) == 1 and columns.width == 2 and columns.first == 0
    if one_name_over_two and not any(re.search(r"\.(?<=\d\.)\d", chunk.text) for chunk in chunks):
        raise FileError(
            f"line {preamble.data[0].number} may be two columns, or one with a decimal comma; choose with "
            "--delimiter , or --delimiter ';' (delimiter=)"
        )


def _titles(preamble: Preamble, columns: Columns, delimiter: str, above: list[str]) -> tuple[str, ...]:
    """The columns' titles, from the header, a comment in its place, or the last line that is `above`."""
    if preamble.announced_rows is not None:
        return ()
    line = preamble.rows[-1].text if preamble.rows else "".join(above[-1:])
    uncommented = next(rows_of([re.sub("^[#%] ?", "", line)], 1, delimiter, forgiving=True)).cells
    for cells in (preamble.header, uncommented):
        if len(cells) >= columns.stop - columns.first and 0 < filled_width(cells) <= columns.stop:
            return tuple([""] * (columns.stop - len(cells)) + cells[: columns.stop])
    return ()


def detect_layout(
    chunk: TextChunk, above: list[str], options: Options, body: Body, annotations: frozenset[int]
) -> TableLayout:
    """If the user has given the number of header rows, `chunk` starts after them, and they are `above`."""
    sample = take_sample(chunk, options.delimiter)
    delimiter = sample.delimiter
    columns = without_annotations(find_columns(sample, options.name_columns), annotations)
    preamble = find_preamble(sample, columns, is_given=options.header_rows is not None)

    def chunks() -> Iterator[TextChunk]:
        yield from body(_lines_above_data(sample, preamble), delimiter)

    def data_rows() -> Iterator[Row]:
        rows = (row for each in chunks() for row in rows_of(each.lines(), each.first_line, delimiter))
        return (row for row in rows if any(row.cells) and columns.is_data(row.cells))

    if delimiter != WHITESPACE and _names_every_cell(preamble.header, columns):
        columns = widened_to_header(columns, preamble.data)
    if options.delimiter is None and delimiter == ",":
        _refuse_two_or_one(preamble, columns, chunks())
    columns = with_late_text(columns, preamble.data, data_rows)
    first_number = columns.first
    if options.name_columns is None and not annotations:
        refuse_amounts_as_names(columns, preamble)
        columns = with_index_as_names(columns, preamble, delimiter)
    titles = _titles(preamble, columns, delimiter, above)
    return TableLayout(sample, preamble, columns, titles, columns.first - first_number)
