"""Enters a table's layout in the account: what is not in the matrix, and what may be there by mistake."""

from __future__ import annotations

from cgpu._base.text import excerpt
from cgpu._files.account import BLANK, COMMENT, Account, listed, numbered
from cgpu._files.source import Options

from .cells import filled_width, is_comment
from .headers import stands_apart
from .layout import TableLayout
from .preamble import alone_is_quoted
from .row_names import may_start_with_identifiers
from .rows import Row


def _role_above_data(row: Row) -> str | None:
    return BLANK if not any(row.cells) else COMMENT if is_comment(row.cells) else None


def _enter_preamble(layout: TableLayout, account: Account) -> None:
    empty_rows = [row for row in layout.sample.empty_rows if row.number <= layout.header_rows]
    above = [(row.number, row) for row in sorted(layout.preamble.rows + empty_rows)]
    for number, row in account.take_lines(above, _role_above_data, routine=[BLANK]):
        is_header = row.cells is layout.preamble.header and (filled_width(row.cells) > 1 or layout.columns.stop == 1)
        account.enter(
            f"took line {number} as {'the header' if is_header else 'a title'}: {excerpt(row.text)}; "
            "--header-rows (header_rows=) overrides that"
        )


def _may_start_with_a_header(layout: TableLayout) -> bool:
    columns, (row, *below) = layout.columns, layout.preamble.data
    if filled_width(layout.preamble.header) >= len(columns.values):
        return False
    values_below = [columns.values_in(each.cells) for each in below[:50]]
    return alone_is_quoted(row, below) or stands_apart(columns.values_in(row.cells), values_below)


def _enter_columns(
    layout: TableLayout, account: Account, annotations: frozenset[int], *, names_are_given: bool
) -> None:
    """Every column that is not in the matrix, those that only the header has included."""
    columns, header = layout.columns, layout.preamble.header
    titles = layout.titles + (tuple(header[len(layout.titles) :]) if len(header) >= columns.stop else ())

    def where(places: list[int]) -> str:
        named = [excerpt(titles[place]) for place in places if place < len(titles) and titles[place]]
        return numbered("column", (place + 1 for place in places)) + (f" ({listed(named)})" if named else "")

    if empty := [*columns.empty, *range(columns.width, filled_width(header))]:
        account.enter(f"left out the empty {where(empty)}")
    if names := list(range(columns.margin, columns.first)):
        example = excerpt("".join(layout.preamble.data[0].cells[columns.margin :][:1]))
        account.enter(
            f"took {where(names)} as row names: {example}, ...; --name-columns (name_columns=) overrides that",
            routine=names_are_given,
        )
    if described := sorted(columns.texts & annotations):
        account.enter(f"left out the annotations in {where(described)}")
    if texts := sorted(columns.texts - annotations):
        account.enter(f"left out the text in {where(texts)}; 'cgpu svm' takes it as classes with --label-column")


def enter_layout(layout: TableLayout, options: Options, account: Account, annotations: frozenset[int]) -> None:
    if rival := layout.sample.rival:
        account.enter(
            f"took {layout.delimiter!r} as the delimiter, though {rival!r} would also give a table; "
            "--delimiter (delimiter=) overrides that"
        )
    _enter_preamble(layout, account)
    if options.header_rows is None and _may_start_with_a_header(layout):
        number = layout.preamble.data[0].number
        account.enter(
            f"line {number} may be a header, but was kept as data; "
            f"--header-rows {number} (header_rows={number}) drops it"
        )
    is_open = options.name_columns is None and not layout.index_levels
    if is_open and may_start_with_identifiers(layout.columns, layout.preamble):
        count = layout.columns.first + 1
        account.enter(
            f"column {count} may be an index or an identifier, but was kept as data; "
            f"--name-columns {count} (name_columns={count}) drops it"
        )
    _enter_columns(layout, account, annotations, names_are_given=options.name_columns is not None)
