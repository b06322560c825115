"""The first stage of finding a layout: the delimiter, and the first rows as it splits them."""

from __future__ import annotations

from dataclasses import dataclass

from cgpu._files.streams import TextChunk

from .cells import is_comment, is_number, is_text
from .rows import WHITESPACE, Row, rows_of

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)  # on a tie, the earlier one wins
_TIE = 0.02  # of the numeric fraction, so that a few odd rows cannot break one
_MOST_ROWS, _FEWEST_ROWS = 200, 12
_MOST_CHARACTERS = 2**18


@dataclass(frozen=True)
class Sample:
    delimiter: str
    first_line: int
    rows: list[Row]
    """Those that have a filled cell."""
    empty_rows: list[Row]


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


def _numeric_fraction(sample: Sample) -> float:
    """How much of the rows, after their names, the sample's delimiter turns into numbers."""
    rows = [row.cells for row in sample.rows if not is_comment(row.cells)]
    if not rows or (sample.delimiter != WHITESPACE and 2 * sum(len(cells) > 1 for cells in rows) < len(rows)):
        return -1
    fractions = []
    for cells in rows:
        # Commas and spaces also occur inside cells, so they get the benefit of one name at most.
        most = min(len(cells) - 1, 1 if sample.delimiter in ", " else 20)
        named = next((k for k in range(most) if not is_text(cells[k])), most)
        values = [cell for cell in cells[named : named + 50] if cell]
        if any(map(is_number, values)):
            fractions.append(sum(not is_text(cell) for cell in values) / len(values))
    return sum(fractions) / len(fractions) * min(1, 2 * len(fractions) / len(rows)) if fractions else 0


def take_sample(chunk: TextChunk, delimiter: str | None) -> Sample:
    """Split the top of the chunk by the user's delimiter, or else by the one that yields the most numbers."""
    lines = chunk.lines()
    if delimiter is not None:
        return _first_rows(lines, chunk.first_line, {"tab": "\t", "space": WHITESPACE}.get(delimiter, delimiter))
    samples = [_first_rows(lines, chunk.first_line, each) for each in _DELIMITERS]
    fractions = list(map(_numeric_fraction, samples))
    return next(sample for sample, own in zip(samples, fractions, strict=True) if own >= max(fractions) - _TIE)
