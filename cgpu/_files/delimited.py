"""CSV and its kin. NumPy parses it; lines that it refuses get a second, closer reading."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .cells import WHITESPACE, is_comment, split_rows, to_number
from .source import FileError, Options, Part, Source, note
from .streams import Chunk, excerpt, first_chunk, text_chunks
from .table_layout import Layout, detect_layout

_SWAP_MARKS = str.maketrans(",.", ".,")
_TOTAL = re.compile(r'"?(total|sum|mean|average)\b', re.IGNORECASE)


def _must_be_empty(cell: str) -> float:
    if cell.strip():
        raise ValueError(cell)
    return 0.0


def _parse_quickly(chunk: Chunk, layout: Layout) -> np.ndarray | None:
    if layout.decimal == "," == layout.delimiter or not chunk.text.strip():
        return None
    if layout.first and any(f"\n{mark}" in f"\n{chunk.text}" for mark in "#%"):
        return None  # a comment could pass for a named row
    text = chunk.text.translate(_SWAP_MARKS) if layout.decimal == "," else chunk.text
    converters: dict[Any, Any] = dict.fromkeys(range(layout.first), len)
    converters |= dict.fromkeys(range(layout.stop, layout.cells), _must_be_empty)
    delimiter = None if layout.delimiter == WHITESPACE else layout.delimiter
    try:
        table = np.loadtxt(
            text.split("\n"),
            delimiter=delimiter,
            comments=None,
            quotechar='"',
            converters=converters,
            ndmin=2,
        )
    except (ValueError, TypeError):
        return None
    return table[:, layout.first : layout.stop] if table.shape[1] == layout.cells else None


def _parse_row(number: int, cells: list[str], layout: Layout) -> list[float]:
    if len(cells) < layout.stop or any(cells[layout.stop :]):
        raise FileError(
            f"line {number} has {len(cells)} cell{'s' * (len(cells) != 1)} where other rows have {layout.stop}; "
            "mend the row, or fetch the file again if it is cut off"
        )
    row = []
    for column, cell in enumerate(cells[layout.first : layout.stop], layout.first + 1):
        if not cell:
            raise FileError(f"line {number}, column {column} is empty; fill it in or remove the row")
        if (value := to_number(cell, layout.decimal)) is None:
            if to_number(cell, layout.decimal.translate(_SWAP_MARKS)) is not None:
                mend = f"the decimal mark was taken as {layout.decimal!r}, which --decimal (decimal=) changes"
            else:
                mend = "mend it, or skip names with --header-rows or --name-columns (header_rows=, name_columns=)"
            raise FileError(f"line {number}, column {column}: {excerpt(cell)} is not a number; {mend}")
        row.append(value)
    return row


def _parse(chunk: Chunk, layout: Layout) -> np.ndarray:
    if layout.first and (total := _TOTAL.match(chunk.text.rstrip().rpartition("\n")[2])):
        note(f"the row named {total[1]!r} was kept as data; remove it from the file if it is a summary")
    if (table := _parse_quickly(chunk, layout)) is not None:
        return table
    rows = split_rows(chunk.lines(), chunk.first_line, layout.delimiter)
    values = [_parse_row(number, cells, layout) for number, cells in rows if not is_comment(cells)]
    return np.array(values, float).reshape(-1, layout.stop - layout.first)


def read_delimited(path: Path, options: Options) -> Source:
    layout = detect_layout(first_chunk(path, options.header_rows or 0), options)

    def parts() -> Iterator[Part]:
        return (
            Part(partial(_parse, chunk, layout), chunk.done)
            for chunk in text_chunks(path, layout.header_rows)
        )

    return Source((None, layout.stop - layout.first), "rows", parts)
