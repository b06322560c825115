"""Guesses a table's delimiter and its decimal mark."""

from __future__ import annotations

from collections import Counter

from cgpu._base.text import excerpt
from cgpu._files.source import FileError

from .cells import WHITESPACE, is_comment, is_number, is_text, split_rows, to_number

_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)  # on a tie, the earlier one wins


def guess_delimiter(lines: list[str]) -> str:
    def numeric_fraction(delimiter: str) -> float:
        rows = [cells for _, cells in split_rows(lines, 1, delimiter) if not is_comment(cells)]
        if not rows or (delimiter != WHITESPACE and 2 * sum(len(cells) > 1 for cells in rows) < len(rows)):
            return -1
        fractions = []
        for cells in rows:
            # Commas and spaces also occur inside cells, so they get the benefit of one name at most.
            most = min(len(cells) - 1, 1 if delimiter in ", " else 20)
            named = next((k for k in range(most) if not is_text(cells[k])), most)
            values = [cell for cell in cells[named:][:50] if cell]
            if any(map(is_number, values)):
                fractions.append(sum(not is_text(cell) for cell in values) / len(values))
        return sum(fractions) / len(fractions) * min(1, 2 * len(fractions) / len(rows)) if fractions else 0

    return max(_DELIMITERS, key=numeric_fraction)


def guess_decimal(rows: list[tuple[int, list[str]]], delimiter: str) -> str | None:
    """None if every point could group thousands as well."""
    marked = [(number, cell) for number, cells in rows for cell in cells if "," in cell or "." in cell]
    votes = Counter(
        "." if to_number(cell, ",") is None else ","
        for _, cell in marked[:5000]
        if (to_number(cell, ".") is None) != (to_number(cell, ",") is None)
    )
    if votes:
        return votes.most_common(1)[0][0]
    for number, cell in marked:
        if "," in cell and is_number(cell):
            if delimiter == ";":
                return ","
            raise FileError(
                f"line {number}: the comma in {excerpt(cell)} may mark decimals or thousands; "
                "settle it with --decimal , or --decimal . (decimal=)"
            )
    return None if marked else "."
