"""The cells of delimited text: splitting lines into them, and telling numbers from names."""

from __future__ import annotations

import csv
import re

WHITESPACE = " "

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?", "-", "#div/0!", "#value!", "#num!", "#ref!"}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([ed][-+]?\d+)?|[-+]?(nan|inf|infinity)",
        re.I,
    )
    for mark, group in (".,", ",.")
}
_MARKED = re.compile(r"[!@^;*]|//")  # as metadata and comments start in GEO, ARFF and instruments' files
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value, if it is a number with that decimal mark and maybe grouped thousands."""
    if not _SPELLINGS[decimal].fullmatch(cell):
        return {"true": 1.0, "false": 0.0}.get(cell.lower())
    plain = re.sub("[,'’ ]" if decimal == "." else "[.'’ ]", "", cell)
    return float(plain.replace(",", ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_text(cell: str) -> bool:
    return cell.lower() not in _MISSING and not is_number(cell)


def is_quantity(cell: str) -> bool:
    """Whether it is a number with a percent or a currency sign."""
    bare = cell.replace("%", "", 1) if cell.endswith("%") else re.sub("^([-+]?)[$€£¥]|[$€£¥‰]$", r"\1", cell)
    return bare != cell and is_number(bare.strip())


def is_comment(cells: list[str]) -> bool:
    """By its look alone. A row whose name starts like one is told by `TableLayout.is_data`."""
    first = cells[0]
    if _MARKED.match(first) and not any(cells[1:]):
        return not is_number(first)
    return (
        first.startswith(("#", "%"))
        and first.lower() not in _MISSING
        and (first in "#%" or first[1] == " " or not any(map(is_number, cells)))
    )


def count_metadata(lines: list[str]) -> int:
    """How many leading lines are marked metadata. Rows may have such names, so the block must end without numbers."""
    count, is_marked = 0, False
    for number, line in enumerate(lines, 1):
        line = line.strip().lstrip('"')
        if line and not (_MARKED.match(line) or line[0] in "#%"):
            break
        is_marked = is_marked or bool(_MARKED.match(line))
        if is_marked and re.fullmatch(r"[^\s,;|]+[\s,;|]*", line):
            count = number
    return count


def split_rows(
    lines: list[str], first_line: int, delimiter: str, keep_empty: bool = False
) -> list[tuple[int, list[str]]]:
    """The cells of each row that has any, with the number of the line on which the row ends."""
    if delimiter == WHITESPACE:
        rows = [(k, [a or b for a, b in _WORD.findall(line)]) for k, line in enumerate(lines, first_line)]
    else:
        reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(first_line + reader.line_num - 1, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:  # a cell too long to be a number or a name
            rows = [(k, [cell.strip() for cell in line.split(delimiter)]) for k, line in enumerate(lines, first_line)]
    return [(number, cells) for number, cells in rows if keep_empty or any(cells)]


def unfinished_row(text: str, delimiter: str) -> int:
    """Where the last row starts, if the text ends inside a quoted cell; else its length."""
    if delimiter == WHITESPACE or '"' not in text:
        return len(text)
    # A quote opens a cell only at the cell's start.
    cell = rf'(?: *+"(?:[^"]++|"")*+"|(?! *"))[^{re.escape(delimiter)}\n]*+'
    finished = re.match(rf"(?:{cell}(?:{re.escape(delimiter)}{cell})*+(?:\n|\Z))*+", text)
    return finished.end() if finished else 0
