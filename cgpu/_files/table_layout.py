"""Works out how a delimited text file is laid out, from its first lines, and says what it assumed."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass

from .source import FileError, Options, note
from .streams import Chunk, excerpt

WHITESPACE = " "

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)  # on a tie, the earlier one wins
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**18
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?", "-", "#div/0!", "#value!", "#num!", "#ref!"}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([ed][-+]?\d+)?|[-+]?(nan|inf|infinity)",
        re.I,
    )
    for mark, group in (".,", ",.")
}
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value, if it is a number with that decimal mark and maybe grouped thousands."""
    if not _SPELLINGS[decimal].fullmatch(cell):
        return {"true": 1.0, "false": 0.0}.get(cell.lower())
    plain = re.sub("[,'’ ]" if decimal == "." else "[.'’ ]", "", cell)
    return float(plain.replace(",", ".").lower().replace("d", "e"))


def _is_number(cell: str) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def _is_text(cell: str) -> bool:
    return cell.lower() not in _MISSING and not _is_number(cell)


def is_comment(cells: list[str]) -> bool:
    first = cells[0]
    return (
        first.startswith(("#", "%"))
        and first.lower() not in _MISSING
        and (first in "#%" or first[1] == " " or not any(map(_is_number, cells)))
    )


def split_rows(lines: list[str], first_line: int, delimiter: str) -> list[tuple[int, list[str]]]:
    """The cells of each row that has any, with the number of the line on which the row ends."""
    if delimiter == WHITESPACE:
        rows = [(k, [a or b for a, b in _WORD.findall(line)]) for k, line in enumerate(lines, first_line)]
    else:
        reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(first_line + reader.line_num - 1, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:  # a cell too long to be a number or a name
            rows = [
                (k, [cell.strip() for cell in line.split(delimiter)])
                for k, line in enumerate(lines, first_line)
            ]
    return [(number, cells) for number, cells in rows if any(cells)]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    decimal: str
    header_rows: int
    first: int
    """The first cell of a row that holds a value."""
    stop: int
    """One past the last; any cells after it must be empty."""
    cells: int
    """How many cells a row usually has."""


def _guess_delimiter(lines: list[str]) -> str:
    def numeric_share(delimiter: str) -> float:
        rows = [cells for _, cells in split_rows(lines, 1, delimiter) if not is_comment(cells)]
        if not rows or (delimiter != WHITESPACE and 2 * sum(len(cells) > 1 for cells in rows) < len(rows)):
            return -1
        shares = []
        for cells in rows:
            # Commas and spaces also occur inside cells, so they get the benefit of one name at most.
            most = min(len(cells) - 1, 1 if delimiter in ", " else 20)
            named = next((k for k in range(most) if not _is_text(cells[k])), most)
            values = [cell for cell in cells[named:][:50] if cell]
            if any(map(_is_number, values)):
                shares.append(sum(not _is_text(cell) for cell in values) / len(values))
        return sum(shares) / len(shares) * min(1, 2 * len(shares) / len(rows)) if shares else 0

    return max(_DELIMITERS, key=numeric_share)


def _filled(cells: list[str]) -> int:
    """The number of cells, without empty ones at the end."""
    return max(k + 1 for k, cell in enumerate(cells) if cell)


def _counts_up(cells: list[str]) -> bool:
    return (
        len(cells) > 1
        and all(c.isdecimal() for c in cells)
        and [int(c) - int(cells[0]) for c in cells] == list(range(len(cells)))
    )


def _count_preamble(rows: list[list[str]], first: int, stop: int, named: bool) -> int:
    """How many leading rows are titles or headers. A data row with a fault must not pass for one."""
    preamble = 0
    for k, cells in enumerate(rows):
        values = cells[first:stop]
        numbers, texts = sum(map(_is_number, values)), sum(map(_is_text, values))
        if numbers == stop - first and _filled(cells) == stop and not is_comment(cells):
            break
        title = (
            _filled(cells) != stop and _is_text(cells[0]) and (texts > 0 or not named or _filled(cells) == 1)
        )
        if is_comment(cells) or texts > numbers or (title and (numbers < stop - first or not named)):
            preamble = k + 1
    if preamble < len(rows) - 1:
        cells = rows[preamble]
        index_below = _counts_up([row[0] for row in rows[preamble + 1 :]])
        if not cells[0] and _filled(cells) == stop and (named or (index_below and _counts_up(cells[1:stop]))):
            preamble += 1  # numbers as column names, over a column of row names, as pandas writes
    return preamble


def _guess_decimal(rows: list[tuple[int, list[str]]], delimiter: str) -> str:
    marked = [(number, cell) for number, cells in rows for cell in cells if "," in cell or "." in cell]
    votes = Counter(
        "." if to_number(cell, ",") is None else ","
        for _, cell in marked[:5000]
        if (to_number(cell, ".") is None) != (to_number(cell, ",") is None)
    )
    if votes:
        return votes.most_common(1)[0][0]
    for number, cell in marked:
        if "," in cell and _is_number(cell):
            if delimiter == ";":
                return ","
            raise FileError(
                f"line {number}: the comma in {excerpt(cell)} may mark decimals or thousands; "
                "settle it with --decimal , or --decimal . (decimal=)"
            )
    return "."


def _sample(chunk: Chunk) -> list[str]:
    lines, size, filled = [], 0, 0
    for line in chunk.lines():
        lines.append(line)
        if line.strip() and line[0] not in "#%":
            size, filled = size + len(line), filled + 1
        if filled >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and filled >= 12):
            break
    return lines


def detect_layout(chunk: Chunk, options: Options) -> Layout:
    """`chunk` starts after the header rows, if the user has given their number."""
    lines = _sample(chunk)
    given = {"tab": "\t", "space": WHITESPACE}.get(options.delimiter or "", options.delimiter)
    delimiter = given or _guess_delimiter(lines)
    numbered = split_rows(lines, chunk.first_line, delimiter)
    body = [cells for _, cells in numbered if not is_comment(cells) and any(map(_is_number, cells))]
    if not body:
        raise FileError(
            "holds no rows of numbers; check the file, or name its separator with --delimiter (delimiter=)"
        )
    body = body[len(body) > 2 :]  # a title or header may have numbers in it
    # Among equally common widths the widest wins, so that a short row is the one reported.
    count = max(Counter(map(len, body)).items(), key=lambda pair: pair[::-1])[0]
    stop = max(_filled(cells) for cells in body if len(cells) == count)
    margin = min(next(k for k, cell in enumerate(cells) if cell) for cells in body)
    first = margin
    while first < stop - 1 and 2 * sum(len(cells) > first and _is_text(cells[first]) for cells in body) > len(
        body
    ):
        first += 1
    if options.name_columns is not None:
        first = options.name_columns
        if first >= stop:
            raise FileError(f"has {stop} columns, so --name-columns (name_columns=) {first} leaves no values")

    rows = [cells for _, cells in numbered]
    preamble = 0 if options.header_rows is not None else _count_preamble(rows, first, stop, first > margin)
    if preamble == len(rows):
        raise FileError(
            "holds no full row of numbers; remove its columns of text, or set --delimiter (delimiter=)"
        )
    header = rows[preamble - 1] if preamble and not is_comment(rows[preamble - 1]) else []
    data = [(number, cells) for number, cells in numbered[preamble:] if not is_comment(cells)]
    if (
        header
        and delimiter != WHITESPACE
        and _filled(header) == len(header) == count > stop
        and not any(map(_is_number, header))
    ):
        stop = count  # a named column with nothing in it is missing data, not a stray separator
    if (
        not given
        and delimiter == ","
        and len(header) == 1
        and count == 2
        and not re.search(r"\d\.\d", chunk.text)
        and not first
    ):
        raise FileError(
            f"line {data[0][0]} may be two columns, or one with a decimal comma; settle it with --delimiter , "
            "or --delimiter ';' (delimiter=)"
        )

    for number, cells in numbered[:preamble]:
        if not is_comment(cells):
            role = "the header" if cells is header and (_filled(cells) > 1 or stop == 1) else "a title"
            note(f"took line {number} as {role}: {excerpt(lines[number - chunk.first_line])}")
    if options.name_columns is None and first == 0 and stop > 1:
        index_like = _counts_up([cells[0] for _, cells in data])
        if header and (
            (not header[0] and len(header) >= stop) or (index_like and len(header) == stop - 1 > 1)
        ):
            first = 1
        elif index_like and len(data) > 2:
            note(
                "column 1 counts up like an index, but was kept as data; --name-columns 1 (name_columns=1) drops it"
            )
    if first > margin and options.name_columns is None:
        note(
            f"took column{f's 1 to {first}' if first > 1 else ' 1'} as row names: {excerpt(data[0][1][margin])}, ..."
        )
    if options.header_rows is None and not header and stop - first > 2 and _counts_up(data[0][1][first:stop]):
        number = data[0][0]
        note(
            f"line {number} counts up like a header, but was kept as data; "
            f"--header-rows {number} (header_rows={number}) drops it"
        )

    if count > stop:
        note(f"ignored the empty cells after column {stop}")

    decimal = options.decimal or _guess_decimal(
        [(number, cells[first:stop]) for number, cells in data], delimiter
    )
    if (
        not options.decimal
        and decimal == "."
        and delimiter == ";"
        and "," in chunk.text
        and not any("." in c for _, cells in data for c in cells[first:stop])
    ):
        decimal = "," if re.search(r"\d,\d", chunk.text) else "."  # the first fraction comes after the sample
    if decimal == "," and not options.decimal:
        note("took the comma as the decimal mark; --decimal (decimal=) settles it")
    header_rows = numbered[preamble - 1][0] if preamble else chunk.first_line - 1
    return Layout(delimiter, decimal, header_rows, first, stop, count)
