"""Excel's .xlsx, through openpyxl. A sheet is read as the delimited text that it would be saved as."""

from __future__ import annotations

import collections
import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from cgpu._base.optional import require
from cgpu._files import streams
from cgpu._files.account import Account
from cgpu._files.source import FileError, Options, Source
from cgpu._files.streams import TextChunk, open_bytes
from cgpu._files.tables.cells import is_number

from .delimited import FILL_THE_GAP, table_source

_HIDDEN = re.compile(rb'<(?:\w+:)?(row|col) [^>]*hidden="(?:1|true)"')
_FORMULA = re.compile(
    rb"<(?:\w+:)?c(?P<attributes> [^>]*+)>\s*<(?:\w+:)?f(?:/>| [^>]*/>|(?: [^>]*)?>[^<]*</(?:\w+:)?f>)"
    rb"\s*(?:<(?:\w+:)?v>(?P<value>[^<]*))?"
)
_COMPUTE = "open and save it in a spreadsheet, which computes them"


@contextlib.contextmanager
def _sheets(path: Path) -> Iterator[dict[str, Any]]:
    """Formulas give the values that were saved with them."""
    openpyxl = require("openpyxl", "xlsx", "this file")
    with open_bytes(path) as (stream, _):
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # writers get them wrong
            yield {sheet.title: sheet for sheet in book.worksheets}
        except (SyntaxError, TypeError) as error:  # of its XML
            raise ValueError(error) from error


def _lines(sheet: Any) -> Iterator[str]:
    """One for each row, as wide as the widest so far, so that an empty one is seen to be a row."""
    width = 1
    for row in sheet.iter_rows(values_only=True):
        cells = ["" if value is None else " ".join(str(value).split()) for value in row]
        width = max([width, *(place for place, cell in enumerate(cells, 1) if cell)])
        csv.writer(line := io.StringIO(), delimiter="\t", lineterminator="").writerow((cells + [""] * width)[:width])
        yield line.getvalue()


def _search(sheet: Any, pattern: re.Pattern[bytes]) -> Iterator[re.Match[bytes]]:
    """A streamed sheet tells some things only in its XML. No tag and no cell runs over the end of a row."""
    rest = b""
    with sheet._get_source() as xml:
        while block := xml.read(2**20):
            rows, end, rest = (rest + block).rpartition(b"row>")
            yield from pattern.finditer(rows + end)
    yield from pattern.finditer(rest)


def _hidden(sheet: Any) -> str:
    """What a spreadsheet does not show of it, as after a filter."""
    found = {match[1] for match in _search(sheet, _HIDDEN)}
    sides = " and ".join(word for tag, word in ((b"row", "rows"), (b"col", "columns")) if tag in found)
    return "is hidden" if sheet.sheet_state != "visible" else sides and f"has hidden {sides}"


def _asks_to_be_computed(path: Path) -> bool:
    with open_bytes(path) as (stream, _), zipfile.ZipFile(stream) as archive:
        return bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))


def _count_formulas_without_values(path: Path, sheet: Any) -> int:
    """A script that writes formulas saves nothing as their values or, as XlsxWriter does, zeros."""
    formulas = (match for match in _search(sheet, _FORMULA) if b't="str"' not in match["attributes"])
    saved = collections.Counter(match["value"] or b"" for match in formulas)
    if set(saved) == {b"0"} and _asks_to_be_computed(path):
        raise FileError(f"has {saved[b'0']} formulas that were never computed, and hold 0; {_COMPUTE}")
    return saved[b""]


def read_spreadsheet(path: Path, options: Options, account: Account) -> Source:
    with _sheets(path) as sheets:
        filled = [
            name
            for name, sheet in sheets.items()
            if any(any(map(is_number, line.split("\t"))) for line in itertools.islice(_lines(sheet), 1000))
        ]
    if options.key not in sheets and (options.key is not None or len(filled) > 1):
        raise FileError(f"has the sheets {', '.join(map(repr, sheets))}; choose one with --key (key=)")
    if not (chosen := options.key or next(iter(filled), None)):
        raise FileError(
            "has no sheet with numbers in it; if they come from formulas, open and save it in a spreadsheet"
        )

    kinds = {
        name: f"a{' hidden' * (sheet.sheet_state != 'visible')} sheet{' with numbers' * (name in filled)}"
        for name, sheet in sheets.items()
    }
    account.take_members(kinds, [chosen], routine=options.key is not None)
    with _sheets(path) as sheets:
        if hidden := _hidden(sheets[chosen]):
            account.enter(f"the sheet {chosen!r} {hidden}; all was read as if it were shown")
        mend = FILL_THE_GAP
        if count := _count_formulas_without_values(path, sheets[chosen]):
            account.enter(f"{count} formulas have no saved value, and were read as empty; {_COMPUTE}")
            mend = f"the sheet has {count} formulas with no saved value; {_COMPUTE}"

    def chunks(skip_lines: int, _: Account | None) -> Iterator[TextChunk]:
        with _sheets(path) as sheets:
            lines, size, first = [], 0, skip_lines + 1
            for line in itertools.islice(_lines(sheets[chosen]), skip_lines, None):
                lines.append(line)
                if (size := size + len(line) + 1) >= streams.CHUNK_CHARACTERS // 4:
                    yield TextChunk("\n".join(lines), first, 0.5)
                    lines, size, first = [], 0, first + len(lines)
            yield TextChunk("\n".join(lines), first, 1.0)

    options = replace(options, delimiter="tab", decimal=options.decimal or ".")
    return table_source(chunks, options, account, mend_for_a_gap=mend)
