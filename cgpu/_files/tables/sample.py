"""The first stage of finding a layout: the delimiter, and the first rows as it splits them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from cgpu._files.streams import TextChunk

from .cells import is_comment, is_number
from .rows import WHITESPACE, Row, rows_of

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)  # on a tie, the earlier one wins
_JUDGED_COLUMNS = 50
_MOST_ROWS, _FEWEST_ROWS = 200, 12
_MOST_CHARACTERS = 2**18


@dataclass(frozen=True)
class Sample:
    delimiter: str
    first_line: int
    rows: list[Row]
    """Those that have a filled cell."""
    empty_rows: list[Row]
    rival: str | None = None
    """Another delimiter that would give as sound a table, with no more columns of numbers."""
    others_give_numbers: bool = False
    """Whether any other delimiter would give a column of numbers."""


def _first_rows(lines: list[str], first_line: int, delimiter: str) -> Sample:
    rows, empty_rows, size, count = [], [], 0, 0
    for row in rows_of(lines, first_line, delimiter, forgiving=True):
        if not any(row.cells):
            empty_rows.append(row)
            continue
        rows.append(row)
        if row.text[0] not in "#%":
            size, count = size + len(row.text), count + 1
        if count >= _MOST_ROWS or (size > _MOST_CHARACTERS and count >= _FEWEST_ROWS):
            break
    return Sample(delimiter, first_line, rows, empty_rows)


class _Structure(NamedTuple):
    """How well a delimiter explains a sample. The fields are in order of importance, and more is better."""

    has_numbers: bool
    is_regular: bool
    """Most rows have the same number of cells, and more than one."""
    fits_header: bool
    keeps_numbers_apart: bool
    """No column holds several numbers with another delimiter between them."""
    numeric_columns: int


def _joins_numbers(cell: str, row: Row, delimiter: str) -> bool:
    if f'"{cell}' in row.text:
        return False
    if delimiter == "," and " " in cell:  # a space groups thousands only where the comma marks decimals
        return all(map(is_number, cell.split()))
    if is_number(cell):
        return False
    splits = (cell.split(None if other == WHITESPACE else other) for other in _DELIMITERS if other != delimiter)
    return any(len(pieces) > 1 and all(is_number(piece.strip()) for piece in pieces) for pieces in splits)


def _structure(sample: Sample) -> _Structure:
    rows = [row for row in sample.rows if not is_comment(row.cells)]
    with_numbers = [row for row in rows if any(map(is_number, row.cells[:_JUDGED_COLUMNS] + row.cells[-1:]))]
    width = max(Counter(len(row.cells) for row in with_numbers).items(), key=lambda pair: pair[::-1], default=[0])[0]
    if width < (1 if sample.delimiter == WHITESPACE else 2):
        return _Structure(False, False, False, False, 0)
    usual = [row for row in with_numbers if len(row.cells) == width]

    def columns_where(test: Callable[[str, Row], bool]) -> list[int]:
        judged = sorted({*range(min(width, _JUDGED_COLUMNS)), width - 1})
        return [k for k in judged if 2 * sum(test(row.cells[k], row) for row in usual) > len(usual)]

    numeric = columns_where(lambda cell, _: is_number(cell))
    joined = columns_where(lambda cell, row: _joins_numbers(cell, row, sample.delimiter))
    first_data = next((row for row in usual if all(is_number(row.cells[k]) for k in numeric)), usual[0])
    above, below = rows[: rows.index(first_data)], rows[rows.index(first_data) :]
    # Any title may have the right number of words, so between spaces a header proves nothing.
    header = above[-1].cells if above and sample.delimiter != WHITESPACE else []
    fits_header = len(header) > 1 and len(header) in (width, width - 1)
    is_regular = width > 1 and 2 * sum(len(row.cells) == width for row in below) > len(below)
    return _Structure(bool(numeric), is_regular, fits_header, not joined, len(numeric))


def _stands_between_words(sample: Sample) -> bool:
    """Whether splitting at white space would only cut this delimiter's cells further."""
    spaced = sum(f"{sample.delimiter} " in row.text for row in sample.rows)
    return sample.delimiter == "\t" or 2 * spaced > len(sample.rows)


def take_sample(chunk: TextChunk, delimiter: str | None) -> Sample:
    """Split the top of the chunk by the user's delimiter, or else by the one that gives the best structure."""
    lines = chunk.lines()
    if delimiter is not None:
        return _first_rows(lines, chunk.first_line, {"tab": "\t", "space": WHITESPACE}.get(delimiter, delimiter))
    samples = [_first_rows(lines, chunk.first_line, each) for each in _DELIMITERS]
    judged = [(sample, structure) for sample in samples if (structure := _structure(sample)).has_numbers]
    if not judged:
        return next((each for each in samples if any(len(row.cells) > 1 for row in each.rows)), samples[-1])
    others = len(judged) > 1
    if any(own.is_regular and own.keeps_numbers_apart and _stands_between_words(each) for each, own in judged[:-1]):
        judged = [pair for pair in judged if pair[0].delimiter != WHITESPACE]
    (best, structure), *rest = sorted(judged, key=lambda pair: pair[1], reverse=True)
    rivals = (each.delimiter for each, own in rest if own[:-1] == structure[:-1] and own.is_regular)
    return replace(best, rival=next(rivals, None), others_give_numbers=others)
