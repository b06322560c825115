"""Evidence that a line of numbers is a header, or that a column of numbers is names."""

from __future__ import annotations

import itertools
import re

import numpy as np

from .cells import is_number, is_text, to_number

_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(ids?|index|idx|rowid|rownames?|key|no|nr)(\W|_|$)|^unnamed: \d+$)|[a-z]I[dD]$")
_INTEGER = re.compile(r"[-+]?\d{1,30}")
_LONG_RUN = 6  # numbers; fewer are often in order by chance


def names_an_identifier(title: str) -> bool:
    return bool(_IDENTIFIER.search(title))


def are_distinct_integers(cells: list[str]) -> bool:
    return all(map(_INTEGER.fullmatch, cells)) and len(set(cells)) == len(cells)


def counts_up(cells: list[str]) -> bool:
    return (
        len(cells) > 1
        and all(map(_INTEGER.fullmatch, cells))
        and [int(cell) - int(cells[0]) for cell in cells] == list(range(len(cells)))
    )


def is_index(cells: list[str], *, must_count_up: bool) -> bool:
    """Whether a column holds distinct integers. Up to one row in twenty may break the rule, wherever it stands."""
    integers = [int(cell) for cell in cells if _INTEGER.fullmatch(cell)]
    allowed = len(cells) // 20
    if must_count_up:
        steps = sum(later - earlier == 1 for earlier, later in itertools.pairwise(integers))
        return steps >= max(1, len(cells) - 1 - 2 * allowed)
    return len(set(integers)) >= len(cells) - allowed


def are_mostly_fractions(cells: list[str]) -> bool:
    return 2 * sum(is_number(cell) and not _INTEGER.fullmatch(cell) for cell in cells) > len(cells)


def _values(cells: list[str]) -> np.ndarray:
    numbers = (to_number(cell, ".") or to_number(cell, ",") or 0 for cell in cells if is_number(cell))
    return np.nan_to_num(np.fromiter(numbers, float), posinf=0, neginf=0) / 4  # so that differences stay finite


def _is_in_order(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def stands_apart(line: list[str], below: list[list[str]]) -> bool:
    """Whether a line of numbers is unlike the lines below it, in the way that column names are."""
    line, below = line[:200], [cells[:200] for cells in below[:50]]
    cells = [cell for row in below for cell in row]
    own, rest = _values(line), _values(cells)
    if not len(rest) or not len(own) or len(set(line)) < len(line) or any(map(is_text, line)):
        return False
    if (counts_up(line) and (len(line) > 2 or line[0] in "01")) or (line == ["0"] and len(cells) > 1):
        return True
    if (are_distinct_integers(line) and are_mostly_fractions(cells)) or (
        are_mostly_fractions(line) and all(map(_INTEGER.fullmatch, cells)) and len(cells) >= _LONG_RUN
    ):
        return True
    is_regular = (
        _is_in_order(own) if len(own) >= _LONG_RUN else len(own) > 2 and np.ptp(np.diff(own)) <= 1e-8 * np.ptp(own)
    )
    if is_regular and not all(_is_in_order(_values(row)) for row in below[:3]):
        return True
    return len(rest) > len(own) and bool(own.min() - rest.max() > np.ptp(rest))


def may_identify(column: list[str], others: list[list[str]]) -> bool:
    """Whether a column of numbers is unlike the rest of its rows, in the way that an index is."""
    if not column or not are_distinct_integers(column):
        return False
    cells, own = [cell for row in others[:20] for cell in row[:50]], _values(column)
    if (counts_up(column) and len(column) > 2) or are_mostly_fractions(cells):
        return True
    if len(column) < _LONG_RUN or not len(rest := _values(cells)):
        return False
    repeats = [len(set(each)) < len(each) for each in list(zip(*others, strict=False))[:50]]
    return _is_in_order(own) or all(repeats) or bool(own.min() > rest.max())
