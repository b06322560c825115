"""What a file says about its rows and its columns: their names, their coordinates, and the grid that they fill."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_COMPASS = {"lat(itude)?": "NS", "lon(gitude)?": "EW"}


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class Axis:
    size: int
    title: str = ""
    names: Sequence[str] | None = None
    positions: np.ndarray | None = None
    """Numbers or dates, such as wavelengths."""
    unit: str = ""
    factors: tuple[Axis, ...] = ()
    """The dimensions that were flattened into it, in C order."""
    coordinates: tuple[Axis, ...] = ()
    """Others of its size that name its places better, as latitude and longitude do on a curved grid."""

    @classmethod
    def of_values(cls, values: Any, title: str = "", unit: str = "") -> Axis:
        values = np.ravel(values)
        if values.dtype.kind in "iufM":
            return cls(len(values), title, positions=values, unit=unit)
        return cls(len(values), title, [as_text(value) for value in values.tolist()])

    @classmethod
    def of_names(cls, names: Sequence[str], title: str = "") -> Axis:
        """Names that are all numbers, in order, are positions too."""
        try:
            numbers = np.array(names, float)
        except ValueError:
            return cls(len(names), title, names)
        is_ordered = len(set(np.sign(np.diff(numbers)).tolist())) == 1
        return cls(len(names), title, names, numbers if is_ordered else None)

    @classmethod
    def flattening(cls, axes: Sequence[Axis]) -> Axis:
        long = [axis for axis in axes if axis.size != 1] or axes[:1]
        return long[0] if len(long) == 1 else cls(math.prod(axis.size for axis in long), factors=tuple(long))

    @property
    def is_named(self) -> bool:
        return bool(self.factors or self.coordinates) or self.names is not None or self.positions is not None

    def name(self, place: int) -> str:
        if self.coordinates:
            return " ".join(axis.name(place) for axis in self.coordinates)
        if self.factors:
            places = np.unravel_index(place, [axis.size for axis in self.factors])
            if not any(axis.title for axis in self.factors):
                return str(tuple(map(int, places)))
            return " ".join(axis._titled(int(each)) for axis, each in zip(self.factors, places, strict=True))
        if self.names is not None:
            return self.names[place]
        if self.positions is None:
            return str(place)
        value = self.positions[place]
        if self.positions.dtype.kind == "M":
            return np.datetime_as_string(value, "auto")
        if points := self.compass_points:
            return f"{abs(value):.7g}°{points[int(value < 0)]}"
        return f"{value:{'.7g' if self.positions.dtype.kind == 'f' else ''}} {self.unit}".rstrip()

    @property
    def compass_points(self) -> str:
        """The letters of the axis's two directions: "NS" for a latitude, "EW" for a longitude, and else none."""
        by_unit = {"north": "NS", "n": "NS", "east": "EW", "e": "EW"}.get(re.sub("^degrees?_?", "", self.unit.lower()))
        by_title = (points for pattern, points in _COMPASS.items() if re.fullmatch(pattern, self.title, re.I))
        return by_unit if by_unit and self.unit.lower().startswith("degree") else next(by_title, "")

    def _titled(self, place: int) -> str:
        speaks_for_itself = self.names is not None or (self.positions is not None and self.compass_points)
        return self.name(place) if speaks_for_itself else f"{self.title} {self.name(place)}".strip()

    def all_names(self) -> list[str]:
        return [self.name(place) for place in range(self.size)]


Axes = tuple[Axis | None, Axis | None]


def matched(shape: tuple[int, ...], lists: dict[str, Any]) -> Axes:
    """The lists of names beside a matrix that fit one side each, and have no rival."""

    def for_side(size: int) -> Axis | None:
        fitting = [(title, names) for title, names in lists.items() if len(names) == size]
        return Axis.of_values(fitting[0][1], fitting[0][0]) if len(fitting) == 1 else None

    return (for_side(shape[0]), for_side(shape[1])) if len(shape) == 2 and shape[0] != shape[1] else (None, None)


@dataclass(frozen=True)
class TextColumn:
    """A column of a table that is no part of its matrix."""

    title: str
    place: int | None
    """Among the columns after the row names; None for those."""
    cells: list[str]


def row_axis(columns: list[TextColumn]) -> Axis | None:
    """The axis that a table's columns of row names give, if it has any."""
    if not (naming := [column for column in columns if column.place is None]):
        return None
    names = [" ".join(cells) for cells in zip(*(column.cells for column in naming), strict=True)]
    return Axis.of_names(names, naming[0].title)
