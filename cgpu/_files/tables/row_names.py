"""The fourth stage: leading columns of numbers that the header shows to be an index, as pandas and R write it."""

from __future__ import annotations

import re
from dataclasses import replace

from cgpu._base.text import excerpt
from cgpu._files.source import FileError

from .cells import is_number, is_quantity, is_text
from .columns import Columns, is_mostly
from .headers import are_distinct_integers, is_index, may_identify, names_an_identifier
from .preamble import Preamble
from .rows import WHITESPACE

_UNNAMED = re.compile(r"Unnamed: \d+")  # as pandas names an index that it has read back as a column


def _first_values(columns: Columns, preamble: Preamble) -> list[str]:
    return [row.cells[columns.first] for row in preamble.data if len(row.cells) > columns.first]


def _most_start_with_a_quote(preamble: Preamble) -> bool:
    return 2 * sum(row.text.startswith('"') for row in preamble.data) > len(preamble.data)


def _is_one_short(columns: Columns, preamble: Preamble) -> bool:
    return len(preamble.header) == columns.stop - 1 and not columns.first


def _pandas_index_levels(columns: Columns, header: list[str]) -> int:
    """pandas leaves the header's cells over an index empty."""
    blanks = next((k for k, cell in enumerate(header) if cell and not _UNNAMED.fullmatch(cell)), 0)
    return blanks if len(header) >= columns.stop and columns.first < blanks <= columns.values[-1] else 0


def _has_r_index(columns: Columns, preamble: Preamble, delimiter: str) -> bool:
    """R writes no header cell over its row names, which are quoted or else integers."""
    if not _is_one_short(columns, preamble):
        return False
    if preamble.rows and preamble.rows[-1].text.startswith('"') and _most_start_with_a_quote(preamble):
        return True
    # Between spaces, a short header may be a title of a few words, so it takes more to tell an index.
    return len(preamble.header) > 1 and is_index(
        _first_values(columns, preamble), must_count_up=delimiter == WHITESPACE
    )


def refuse_amounts_as_names(columns: Columns, preamble: Preamble) -> None:
    rows, header = [row.cells for row in preamble.data], preamble.header
    for column in range(columns.margin, columns.first):
        is_over_an_index = len(header) >= columns.stop and not header[column]
        if not is_over_an_index and is_mostly(is_quantity, column, rows):
            example = next(cells[column] for cells in rows if len(cells) > column and is_quantity(cells[column]))
            raise FileError(
                f"column {column + 1} holds percentages or amounts, such as {excerpt(example)}; save them as plain "
                f"numbers, or take them as names with --name-columns {columns.first} (name_columns={columns.first})"
            )


def with_index_as_names(columns: Columns, preamble: Preamble, delimiter: str) -> Columns:
    if len(columns.values) < 2:
        return columns
    levels = _pandas_index_levels(columns, preamble.header) or int(_has_r_index(columns, preamble, delimiter))
    first = next(column for column in columns.values if column >= levels)
    return replace(columns, first=first, texts=frozenset(column for column in columns.texts if column > first))


def may_start_with_identifiers(columns: Columns, preamble: Preamble) -> bool:
    """Whether the first column of values looks like names, though the file does not show that it is."""
    if len(columns.values) < 2:
        return False
    if len(preamble.header) >= columns.stop:
        title, *others = columns.values_in(preamble.header)
        if names_an_identifier(title) or (is_text(title) and all(map(is_number, others))):
            return True
    column = _first_values(columns, preamble)
    alone_is_quoted = _most_start_with_a_quote(preamble) and preamble.data[-1].text.count('"') == 2
    if (alone_is_quoted and not columns.first) or (_is_one_short(columns, preamble) and are_distinct_integers(column)):
        return True
    return may_identify(column, [columns.values_in(row.cells)[1:] for row in preamble.data])
