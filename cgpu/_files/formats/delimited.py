"""CSV and its kin. The quick parser or else NumPy parses it; lines that they refuse get a closer reading."""

from __future__ import annotations

import contextlib
import re
import string
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cgpu._base.text import excerpt
from cgpu._files.account import BLANK, COMMENT, Account, numbered
from cgpu._files.ahead import LARGEST_FIRST_CHUNK, parsed_ahead
from cgpu._files.axes import Axes, Axis, TextColumn, row_axis
from cgpu._files.source import FileError, Options, Source, UnreadPiece
from cgpu._files.streams import TextChunk, count_plain_lines, enter_skipped, text_chunks
from cgpu._files.tables.cells import WHITESPACE, count_metadata, split_rows, to_number, unfinished_row
from cgpu._files.tables.layout import TableLayout, detect_layout

Chunks = Callable[[int, Account | None], Iterator[TextChunk]]
"""Of the lines to skip, and of the account in which to enter what is noticed."""

_SWAP_MARKS = str.maketrans(",.", ".,")
_ROW_STARTS = f"{string.ascii_letters}{string.digits}+-.".encode()
_LONGEST_QUOTED = 2**23
_EMPTY_ROW = "only empty cells, so later rows move up; if that is a sample, fill it in"
_TOTAL = re.compile(r'"?(total|sum|mean|average)\b', re.IGNORECASE)


def _must_be_empty(cell: str) -> float:
    if cell.strip():
        raise ValueError(cell)
    return 0.0


def _parse_with_numpy(chunk: TextChunk, layout: TableLayout) -> np.ndarray | None:
    if layout.decimal == "," == layout.delimiter or not chunk.text.strip():
        return None
    if layout.first and any(f"\n{mark}" in f"\n{chunk.text}" for mark in "#%"):
        return None  # a comment could pass for a named row
    text = chunk.text.translate(_SWAP_MARKS) if layout.decimal == "," else chunk.text
    converters: dict[Any, Any] = dict.fromkeys([*range(layout.first), *layout.texts], len)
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
    # Between spaces a lone quote is a word, not the start of a long cell. In one column an empty line is a gap.
    must_match = layout.cells == 1 or (delimiter is None and '"' in text)
    if table.shape[1] != layout.cells or (must_match and len(table) != text.rstrip().count("\n") + 1):
        return None
    return table[:, layout.values] if layout.texts else table[:, layout.first : layout.stop]


def _parse_quickly(layout: TableLayout, parsers: ModuleType, chunk: TextChunk) -> np.ndarray | None:
    if layout.delimiter not in "\t ,;|" or layout.delimiter == layout.decimal:
        return None
    kinds = np.where(np.arange(layout.cells) < layout.stop, parsers.TEXT, parsers.EMPTY)
    kinds[layout.values] = parsers.VALUE
    return parsers.table(chunk.data, chunk.line_count, kinds, layout.delimiter, layout.decimal)


def _parse_row(number: int, cells: list[str], layout: TableLayout) -> list[float]:
    if len(cells) <= layout.values[-1] or any(cells[layout.stop :]):
        raise FileError(
            f"line {number} has {len(cells)} cell{'s' * (len(cells) != 1)} where other rows have {layout.stop}; "
            "mend the row, or fetch the file again if it is cut off"
        )
    row = []
    for column, cell in ((place + 1, cells[place]) for place in layout.values):
        if not cell:
            mend = "; if it is a header over row names, give --header-rows 1 --name-columns 1" * (number == column == 1)
            raise FileError(f"line {number}, column {column} is empty; fill it in or remove the row{mend}")
        if (value := to_number(cell, layout.decimal)) is None:
            if to_number(cell, layout.decimal.translate(_SWAP_MARKS)) is not None:
                mend = f"the decimal mark was taken as {layout.decimal!r}, which --decimal (decimal=) changes"
            else:
                mend = "mend it, or skip names with --header-rows or --name-columns (header_rows=, name_columns=)"
            raise FileError(f"line {number}, column {column}: {excerpt(cell)} is not a number; {mend}")
        row.append(value)
    return row


def _role(cells: list[str], layout: TableLayout) -> str | None:
    if any(cells):
        return None if layout.is_data(cells) else COMMENT
    return _EMPTY_ROW if len(cells) > 1 or layout.cells == 1 else BLANK


def _parse(chunk: TextChunk, table: np.ndarray | None, layout: TableLayout, account: Account) -> np.ndarray:
    text = chunk.text.rstrip()
    if layout.first and (total := _TOTAL.match(text, text.rfind("\n") + 1)):
        account.enter(f"the row named {total[1]!r} was kept as data; remove it from the file if it is a summary")
    table = _parse_with_numpy(chunk, layout) if table is None else table
    if table is not None and len(table) == chunk.line_count:
        return table
    if table is not None and '"' not in chunk.text and layout.cells > 1:
        account.take_lines(chunk.numbered(), lambda line: None if line.strip() else BLANK, routine=[BLANK])
        return table
    rows = split_rows(chunk.lines(), chunk.first_line, layout.delimiter, keep_empty=True) if chunk.text else []
    rows = account.take_lines(rows, partial(_role, layout=layout), routine=[BLANK])
    if table is not None:
        return table
    values = [_parse_row(number, cells, layout) for number, cells in rows]
    return np.array(values, float).reshape(-1, len(layout.values))


def _of_whole_rows(chunks: Iterator[TextChunk], delimiter: str) -> Iterator[TextChunk]:
    """A row that a quoted line break carries past the end of a chunk joins the next."""
    carried = None
    for chunk in chunks:
        if carried:
            chunk = TextChunk(f"{carried.text}\n{chunk.text}", carried.first_line, chunk.done)
        end = unfinished_row(chunk.text, delimiter)
        if carried and not end and len(chunk.text) > _LONGEST_QUOTED:
            break
        if end == len(chunk.text):
            carried = None
            yield chunk
            continue
        finished, rest = chunk.text[:end], chunk.text[end:]
        carried = TextChunk(rest, chunk.first_line + finished.count("\n"), chunk.done)
        yield TextChunk(finished.removesuffix("\n"), chunk.first_line, chunk.done)
    if carried:
        raise FileError(
            f"line {carried.first_line} opens a quote that is never closed; mend it, or fetch the file again"
        )


def _first(chunks: Chunks, skip_lines: int) -> TextChunk:
    with contextlib.closing(chunks(skip_lines, None)) as each:  # type: ignore[type-var]
        return next(each, TextChunk("", skip_lines + 1, 1.0))


def table_source(chunks: Chunks, options: Options, account: Account, path: Path | None = None) -> Source:
    top = _first(chunks, 0)
    if (skipped := options.header_rows) is not None:
        enter_skipped(account, skipped)
    elif skipped := count_metadata(top.lines()):
        where = numbered("line", range(1, skipped + 1))
        account.enter(f"took {where} as metadata: {excerpt(top.text)}; --header-rows (header_rows=) settles it")
    above = top.lines()[:skipped] if options.header_rows else []
    layout = detect_layout(_first(chunks, skipped) if skipped else top, above, options, account)

    def body(account: Account | None) -> Iterator[TextChunk]:
        return _of_whole_rows(chunks(layout.header_rows, account), layout.delimiter)

    def parts() -> Iterator[UnreadPiece]:
        lines = 0
        for chunk, table in parsed_ahead(body, account, partial(_parse_quickly, layout)):
            if layout.announced_rows is not None:
                lines += sum(map(bool, map(str.strip, chunk.lines())))
            yield UnreadPiece(partial(_parse, chunk, table, layout, account), chunk.done)
        if layout.announced_rows not in (None, lines):
            account.enter(f"line 1 announces {layout.announced_rows} rows, but {lines} follow; the file may be cut off")

    def text_columns() -> list[TextColumn]:
        places = [*range(layout.margin, layout.first), *layout.texts]
        rows = [
            [cells[place] if place < len(cells) else "" for place in places]
            for chunk in (body(None) if places else ())
            for _, cells in split_rows(chunk.lines(), chunk.first_line, layout.delimiter)
            if layout.is_data(cells)
        ]
        return [
            TextColumn(
                layout.titles[place] if layout.titles else "",
                place - layout.first if place > layout.first else None,
                [row[column] for row in rows],
            )
            for column, place in enumerate(places)
        ]

    def axes() -> Axes:
        names = [layout.titles[place] for place in layout.values] if layout.titles else []
        return row_axis(text_columns()), Axis.of_names(names) if names else None

    def count_rows() -> int | None:
        """A line that starts with a letter or a number is a row, or else an error at the first pass."""
        return count_plain_lines(path, layout.header_rows, _ROW_STARTS) if path and is_large else None

    is_large = top.done <= LARGEST_FIRST_CHUNK and layout.delimiter.encode() not in _ROW_STARTS
    was_misread = layout.was_misread or bool(skipped and options.header_rows is None)
    return Source(
        (None, len(layout.values)),
        "rows",
        parts,
        axes=axes,
        text_columns=text_columns,
        was_misread=was_misread,
        count_rows=count_rows,
        is_text=True,
    )


def read_delimited(path: Path, options: Options, account: Account) -> Source:
    return table_source(partial(text_chunks, path), options, account, path)
