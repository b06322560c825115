"""Parses whole lines of delimited text, Matrix Market or svmlight. Each function gives None for text that it refuses.

The text comes as bytes, of which the last eight are line feeds, and with its number of lines.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu.backends._numba.runtime.jit import helper, kernel, u64

from .numbers import LINE_FEED, POWERS, SPACE, read_digits, read_number

VALUE, TEXT, EMPTY = range(3)
"""What a cell must hold."""

_QUOTE, _COLON, _POINT, _HASH, _PERCENT = map(ord, '":.#%')
_LARGEST_INDEX = 2**31 - 2


@helper
def _after_text(data: Any, place: int, delimiter: int) -> int:
    """A quote is taken only around a whole cell. Between spaces, a word must be plain ASCII."""
    is_quoted, start = data[u64(place)] == _QUOTE, place
    place += is_quoted
    while data[u64(place)] >= SPACE and data[u64(place)] != (_QUOTE if is_quoted else delimiter):
        if data[u64(place)] == _QUOTE or (delimiter == SPACE and data[u64(place)] > 126):
            return -1
        place += 1
    if is_quoted:
        return place + 1 if data[u64(place)] == _QUOTE else -1
    return -1 if place == start and delimiter == SPACE else place


@kernel
def _table(data: Any, lines: int, kinds: Any, delimiter: int, point: int, powers: Any, out: Any) -> bool:
    place, filled, is_sure = 0, 0, True
    for _ in range(lines):
        if data[u64(place)] == _HASH or data[u64(place)] == _PERCENT:
            return False
        for cell in range(len(kinds)):
            if kinds[u64(cell)] == VALUE:
                place, value = read_number(data, place, point, powers)
                out[u64(filled)], filled, is_sure = value, filled + 1, is_sure & (value == value)
            elif kinds[u64(cell)] == TEXT:
                place = _after_text(data, place, delimiter)
            if place < 0 or data[u64(place)] != (delimiter if cell + 1 < len(kinds) else LINE_FEED):
                return False
            place += 1
    return is_sure


def table(data: np.ndarray, lines: int, kinds: np.ndarray, delimiter: str, point: str) -> np.ndarray | None:
    if 2 * lines * (width := np.count_nonzero(kinds == VALUE)) > len(data):
        return None
    out = np.empty((lines, width))
    return out if _table(data, lines, kinds, ord(delimiter), ord(point), POWERS, out.ravel()) else None


@helper
def _read_index(data: Any, place: int) -> tuple[int, Any]:
    """The index is -1 if there is none, or it is too large."""
    end, index = read_digits(data, place, u64(0))
    return end, np.intp(index) if end > place and index <= u64(_LARGEST_INDEX) else -1


@kernel
def _entries(data: Any, n: int, d: int, rows: Any, columns: Any, integers: Any, reals: Any, powers: Any) -> bool:
    """At most one of `integers` and `reals` is not empty."""
    place, is_sure = 0, True
    for line in range(len(rows)):
        place, row = _read_index(data, place)
        if place < 0 or data[u64(place)] != SPACE:
            return False
        place, column = _read_index(data, place + 1)
        if place < 0 or not (0 < row <= n and 0 < column <= d):
            return False
        rows[u64(line)], columns[u64(line)] = row - 1, column - 1
        if data[u64(place)] != (SPACE if len(integers) or len(reals) else LINE_FEED):
            return False
        if len(integers):
            place, count = _read_index(data, place + 1)
            integers[u64(line)], is_sure = count, is_sure & (count >= 0)
        elif len(reals):
            place, value = read_number(data, place + 1, _POINT, powers)
            reals[u64(line)], is_sure = value, is_sure & (value == value)
        if place < 0 or data[u64(place)] != LINE_FEED:
            return False
        place += 1
    return is_sure


def entries(data: np.ndarray, lines: int, shape: tuple[int, int], kind: str | None) -> list[np.ndarray] | None:
    """Rows and columns that count from 0, and the values if their `kind` is "i8" or "f8". Integers must be counts."""
    rows, columns = np.empty(lines, np.int32), np.empty(lines, np.int32)
    values = {each: np.empty(lines * (each == kind), each) for each in ("i8", "f8")}
    if not _entries(data, *shape, rows, columns, *values.values(), POWERS):
        return None
    return [rows, columns, values[kind]] if kind else [rows, columns]


@kernel
def _samples(data: Any, labels: Any, pointers: Any, indices: Any, values: Any, powers: Any) -> bool:
    place = filled = 0
    for line in range(len(labels)):
        index, is_label = -1, True
        while True:  # one place reads both the label and the values, so that it is compiled once
            place, value = read_number(data, place, _POINT, powers)
            if place < 0 or value != value or (data[u64(place)] != SPACE and data[u64(place)] != LINE_FEED):
                return False
            if is_label:
                labels[u64(line)], is_label = value, False
            else:
                indices[u64(filled)], values[u64(filled)] = index, value
                filled += 1
            while data[u64(place)] == SPACE:
                place += 1
            if data[u64(place)] == LINE_FEED:
                break
            previous = index
            place, index = _read_index(data, place)
            if place < 0 or data[u64(place)] != _COLON or index <= previous:
                return False
            place += 1
        pointers[u64(line + 1)] = filled
        place += 1
    return True


def samples(data: np.ndarray, lines: int) -> tuple[np.ndarray, ...] | None:
    """Values, indices as written, pointers, and one label for each line."""
    labels, pointers, count = np.empty(lines), np.zeros(lines + 1, np.int64), np.count_nonzero(data == _COLON)
    indices, values = np.empty(count, np.int32), np.empty(count)
    return (values, indices, pointers, labels) if _samples(data, labels, pointers, indices, values, POWERS) else None
