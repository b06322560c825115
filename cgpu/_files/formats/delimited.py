"""CSV and its kin, as a source of rows. `tables/` finds the layout and reads the values."""

from __future__ import annotations

import contextlib
import re
import string
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from cgpu._base.text import excerpt
from cgpu._files.account import Account, numbered
from cgpu._files.ahead import LARGEST_FIRST_CHUNK, parsed_ahead
from cgpu._files.axes import Axis, TextColumn, row_axis
from cgpu._files.source import Options, Source, UnreadPiece
from cgpu._files.streams import TextChunk, count_plain_lines, enter_skipped, text_chunks
from cgpu._files.tables.cells import count_metadata
from cgpu._files.tables.decimal_mark import DecimalMark
from cgpu._files.tables.dialects import Dialect, recognised
from cgpu._files.tables.layout import TableLayout, detect_layout
from cgpu._files.tables.report import enter_layout
from cgpu._files.tables.rows import WHITESPACE, stray_quote, unfinished_row
from cgpu._files.tables.values import ValueReader

Chunks = Callable[[int, Account | None], Iterator[TextChunk]]
"""Of the lines to skip, and of the account in which to enter what is noticed."""

FILL_THE_GAP = "fill it in or remove the row"

_ROW_STARTS = f"{string.ascii_letters}{string.digits}+-.".encode()
_LONGEST_QUOTED = 2**23
_TOTAL = re.compile(r'"?(total|sum|mean|average)\b', re.IGNORECASE)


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
        raise stray_quote(carried.first_line, closed_in=None)


def _first(chunks: Chunks, skip_lines: int) -> TextChunk:
    with contextlib.closing(chunks(skip_lines, None)) as each:  # type: ignore[type-var]
        return next(each, TextChunk("", skip_lines + 1, 1.0))


def _text_columns(layout: TableLayout, chunks: Iterator[TextChunk]) -> list[TextColumn]:
    columns = layout.columns
    places = [*range(columns.margin, columns.first), *sorted(columns.texts)]
    rows = [
        [cells[place] if place < len(cells) else "" for place in places]
        for chunk in (chunks if places else ())
        for _, cells, _ in layout.rows_in(chunk)
        if columns.is_data(cells)
    ]
    return [
        TextColumn(
            layout.titles[place] if layout.titles else "",
            place - columns.first if place >= columns.first else None,
            [row[column] for row in rows],
        )
        for column, place in enumerate(places)
    ]


def _enter_end(layout: TableLayout, last_text: str, announced: int | None, lines: int, account: Account) -> None:
    text = last_text.rstrip()
    if layout.columns.first and (total := _TOTAL.match(text, text.rfind("\n") + 1)):
        account.enter(f"the row named {total[1]!r} was kept as data; remove it from the file if it is a summary")
    if announced not in (None, lines):
        where = "line 1" if layout.preamble.announced_rows is not None else "the header"
        account.enter(f"{where} announces {announced} rows, but {lines} follow; the file may be cut off")


def _skipped_lines(
    top: TextChunk, options: Options, dialect: Dialect | None, account: Account
) -> tuple[int, list[str]]:
    """How many lines are known to stand above the data, and those of which the last may be the header."""
    if dialect:
        where = numbered("line", range(1, dialect.lines_above_data + 1))
        account.enter(
            f"took {where} as the header of the format {dialect.name}; --header-rows (header_rows=) reads it as a "
            "plain table"
        )
        return dialect.lines_above_data, top.lines()[: dialect.header_line]
    if options.header_rows is not None:
        enter_skipped(account, options.header_rows)
        return options.header_rows, top.lines()[: options.header_rows]
    if skipped := count_metadata(top.lines()):
        where = numbered("line", range(1, skipped + 1))
        account.enter(f"took {where} as metadata: {excerpt(top.text)}; --header-rows (header_rows=) overrides that")
    return skipped, []


def table_source(
    chunks: Chunks, options: Options, account: Account, path: Path | None = None, mend_for_a_gap: str = FILL_THE_GAP
) -> Source:
    top = _first(chunks, 0)
    is_open = options.header_rows is None and options.name_columns is None
    dialect = recognised(top.text, options.delimiter) if is_open else None
    skipped, above = _skipped_lines(top, options, dialect, account)
    annotations = dialect.annotations if dialect else frozenset()
    if dialect:
        options = replace(options, header_rows=skipped, name_columns=dialect.name_columns, delimiter=dialect.delimiter)

    def rows_below(lines: int, delimiter: str, account: Account | None = None) -> Iterator[TextChunk]:
        return _of_whole_rows(chunks(lines, account), delimiter)

    layout = detect_layout(_first(chunks, skipped) if skipped else top, above, options, rows_below, annotations)
    enter_layout(layout, options, account, annotations)
    announced = dialect.announced_rows if dialect else layout.preamble.announced_rows
    body = partial(rows_below, layout.header_rows, layout.delimiter)
    decimal = DecimalMark(options.decimal, layout, body, account, path)
    decimal.decide(layout.preamble.data)
    reader = ValueReader(layout, decimal, account, mend_for_a_gap)

    def parts() -> Iterator[UnreadPiece]:
        lines, last_text = 0, ""
        for chunk, table in parsed_ahead(body, account, reader.quickly):
            if announced is not None:
                lines += sum(map(bool, map(str.strip, chunk.lines())))
            last_text = chunk.text
            yield UnreadPiece(partial(reader.read, chunk, table), chunk.done)
        _enter_end(layout, last_text, announced, lines, account)

    def text_columns() -> list[TextColumn]:
        return _text_columns(layout, body())

    def column_axis() -> Axis | None:
        return Axis.of_names([layout.titles[place] for place in layout.columns.values]) if layout.titles else None

    def count_rows() -> int | None:
        """A line that starts with a letter or a number is a row, or else an error at the first pass."""
        return count_plain_lines(path, layout.header_rows, _ROW_STARTS) if path and is_large else None

    def was_misread(reading: int) -> bool:
        """Whether an earlier release may have read other values.

        Reading 3 knew no dialects, and chose the delimiter by the share of numbers. Reading 2 also took the decimal
        mark from the first chunk, and reading 1 also missed metadata and index levels.
        """
        has_text = layout.columns.texts or layout.columns.first or layout.delimiter == WHITESPACE
        if dialect or (layout.sample.others_give_numbers and has_text):
            return True
        if reading == 3:
            return False
        if reading < 2 and (layout.index_levels or (skipped and options.header_rows is None)):
            return True
        may_have_taken_a_comma = layout.delimiter == ";" and "," in top.text
        is_settled_alike = options.decimal or decimal.is_evident
        return not is_settled_alike and (decimal.known == "," or may_have_taken_a_comma)

    is_large = top.done <= LARGEST_FIRST_CHUNK and layout.delimiter.encode() not in _ROW_STARTS
    return Source(
        (None, len(layout.columns.values)),
        "rows",
        parts,
        axes=lambda: (row_axis(text_columns()), column_axis()),
        column_axis=column_axis,
        text_columns=text_columns,
        was_misread=was_misread,
        count_rows=count_rows,
        is_text=True,
    )


def read_delimited(path: Path, options: Options, account: Account) -> Source:
    return table_source(partial(text_chunks, path, as_written=True), options, account, path)
