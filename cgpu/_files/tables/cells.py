"""The cells of delimited text: telling numbers from names, gaps and comments."""

from __future__ import annotations

import re

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?", "-", "#div/0!", "#value!", "#num!", "#ref!"}
_TRUTHS = {"true": 1.0, "false": 0.0}
_GROUPING = "'’ \u00a0\u202f"  # what separates thousands, whichever the decimal mark is
_SPELLINGS = {
    mark: re.compile(
        rf"[-+−]?((\d+|[1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([ed][-+−]?\d+)?|[-+−]?(nan|inf|infinity)",
        re.I,
    )
    for mark, other in (".,", ",.")
}
_AS_PYTHON_SPELLS = {mark: str.maketrans(f"{mark}−dD", ".-ee", other + _GROUPING) for mark, other in (".,", ",.")}
_SUMMARY_NAMES = {
    *("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"),
    *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
}
_MARKED = re.compile(r"[!@^;*]|//")  # as metadata and comments start in GEO, ARFF and instruments' files


def to_number(cell: str, decimal: str) -> float | None:
    """The cell's value, if it is a number with that decimal mark and maybe grouped thousands."""
    if not _SPELLINGS[decimal].fullmatch(cell):
        return _TRUTHS.get(cell.lower())
    return float(cell.translate(_AS_PYTHON_SPELLS[decimal]))


def is_number(cell: str) -> bool:
    return bool(_SPELLINGS["."].fullmatch(cell) or _SPELLINGS[","].fullmatch(cell)) or cell.lower() in _TRUTHS


def filled_width(cells: list[str]) -> int:
    """The number of cells, without the empty ones at the end."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1]), 0)


def is_text(cell: str) -> bool:
    return cell.lower() not in _MISSING and not is_number(cell)


def is_quantity(cell: str) -> bool:
    """Whether it is a number with a percent or a currency sign."""
    bare = cell.replace("%", "", 1) if cell.endswith("%") else re.sub("^([-+−]?)[$€£¥]|[$€£¥‰]$", r"\1", cell)
    return bare != cell and is_number(bare.strip())


def is_comment(cells: list[str]) -> bool:
    """Whether a row looks like a comment. One whose name only starts like one is told by `Columns.is_data`."""
    first = cells[0]
    if _MARKED.match(first) and not any(cells[1:]):
        return not is_number(first)
    return (
        first.startswith(("#", "%"))
        and first.lower() not in _MISSING
        and (first in "#%" or first[1] == " " or not any(map(is_number, cells)))
    )


def is_summary(cells: list[str]) -> bool:
    """Whether a row is one in which HTSeq or STAR counts the reads that belong to no gene."""
    return cells[0] in _SUMMARY_NAMES


def may_hold_a_summary(text: str) -> bool:
    return "_" in text and any(name in text for name in _SUMMARY_NAMES)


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
