"""The third stage: which of the first rows are titles or the header, and which are data."""

from __future__ import annotations

import re
from dataclasses import dataclass

from cgpu._files.source import FileError

from .cells import filled_width, is_comment, is_number, is_text
from .columns import Columns
from .headers import counts_up, is_index, stands_apart
from .rows import WHITESPACE, Row
from .sample import Sample


@dataclass(frozen=True)
class Preamble:
    rows: list[Row]
    """All that stand above the data, apart from empty ones."""
    header: list[str]
    """The cells of the last of them, if that is no comment."""
    announced_rows: int | None
    data: list[Row]
    """The rest of the sample, without comments."""


def _announced_rows(sample: Sample, columns: Columns) -> int | None:
    """word2vec's first line gives the numbers of words and of dimensions."""
    sizes = sample.rows[0].cells
    fits = sample.delimiter == WHITESPACE and columns.first and sizes[1:] == [str(len(columns.values))]
    return int(sizes[0]) if fits and len(sample.rows) > 1 and re.fullmatch("[0-9]{1,19}", sizes[0]) else None


def _is_title_or_header(cells: list[str], columns: Columns) -> bool:
    """A row of data that has a fault must not pass for one."""
    values = columns.values_in(cells)
    numbers, texts = sum(map(is_number, values)), sum(map(is_text, values))
    if texts > numbers:
        return True
    if filled_width(cells) == columns.stop or not is_text(cells[0]):
        return False
    lacks_values = (texts > 0 or filled_width(cells) == 1) and numbers < len(columns.values)
    return lacks_values or not columns.has_names


def _count_rows_of_text(sample: Sample, columns: Columns) -> int:
    """How many leading rows are comments, titles or headers."""
    count = 0
    # Between spaces, the mark of a leading comment would pass for the name of a row.
    marks_may_be_names = sample.delimiter != WHITESPACE
    for place, (_, cells, _) in enumerate(sample.rows):
        is_marked = is_comment(cells)
        if columns.is_full(cells) and (not is_marked or (columns.has_names and marks_may_be_names)):
            break
        marks_may_be_names = marks_may_be_names or not is_marked
        if is_marked or _is_title_or_header(cells, columns):
            count = place + 1
    return count


def alone_is_quoted(row: Row, below: list[Row]) -> bool:
    """Whether every cell of the row is in quotes, and most rows below have fewer."""
    quotes = 2 * len(row.cells)
    return row.text.count('"') >= quotes and 2 * sum(each.text.count('"') < quotes for each in below) > len(below)


def _is_header_of_numbers(row: Row, below: list[Row], columns: Columns) -> bool:
    """Whether the row names its columns by numbers, and shows it by leaving the row names without a name."""
    cells, margin, stop = row.cells, columns.margin, columns.stop
    if not below or is_comment(cells):
        return False
    is_quoted = alone_is_quoted(row, below)
    if len(cells) == columns.width - 1:  # as R writes it
        return is_quoted or (columns.first == 1 and not any(map(is_text, cells)) and len(below) > 1)
    blanks = next(k for k, cell in enumerate(cells) if cell)
    if filled_width(cells) != stop or not all(cells[blanks:stop]):
        return False
    start = max(blanks, columns.first, margin + is_text(cells[margin]))
    is_apart = is_quoted or stands_apart(cells[start:stop], [each.cells[start:stop] for each in below])
    if blanks <= margin:  # a name over an index, then numbers
        return columns.first == margin < start and is_apart
    index = [each.cells[margin] for each in below if len(each.cells) > margin]
    is_numbered = is_index(index, must_count_up=False) if len(index) > 2 else counts_up(index) and index[0] in "01"
    return columns.has_names or is_apart or is_numbered


def find_preamble(sample: Sample, columns: Columns, *, is_given: bool) -> Preamble:
    """If the number of header rows `is_given`, the sample starts below them."""
    rows = sample.rows
    announced = None if is_given else _announced_rows(sample, columns)
    if is_given or announced is not None:
        count = int(announced is not None)
    else:
        count = _count_rows_of_text(sample, columns)
        if count < len(rows) and _is_header_of_numbers(rows[count], rows[count + 1 :], columns):
            count += 1
    data = [row for row in rows[count:] if columns.is_data(row.cells)]
    if not data:
        raise FileError("holds no full row of numbers; check the file, or set --delimiter (delimiter=)")
    has_header = count and announced is None and not is_comment(rows[count - 1].cells)
    return Preamble(rows[:count], rows[count - 1].cells if has_header else [], announced, data)
