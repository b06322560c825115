"""Moves what passes keep for the parts of X off a device that has run short of memory, and back for each use."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from cgpu._base.matrix import to_host

from .dense.formulas import on_device

Entries = dict[Any, Any]
_SPILLED = object()  # the only key of entries that are on the host


@dataclasses.dataclass(frozen=True)
class _Spilled:
    """Tells an array that belongs on the device from one that was always on the host."""

    array: np.ndarray


def _converted(value: Any, is_leaf: Callable[[Any], bool], convert: Callable[[Any], Any], done: dict[int, Any]) -> Any:
    """Convert the leaves of nested dicts, named tuples and dataclasses. One that occurs twice is converted once."""
    if is_leaf(value):
        if id(value) not in done:
            done[id(value)] = convert(value)
        return done[id(value)]
    if isinstance(value, dict):
        return {key: _converted(each, is_leaf, convert, done) for key, each in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*(_converted(each, is_leaf, convert, done) for each in value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **_converted(vars(value), is_leaf, convert, done))
    return value


def is_spilled(entries: Entries) -> bool:
    return _SPILLED in entries


def restore(entries: Entries, upload: Callable[[np.ndarray], Any]) -> None:
    """Bring spilled entries back, in place. If memory runs out, they stay as they were."""
    if is_spilled(entries):
        entries.update(
            _converted(entries[_SPILLED], lambda each: isinstance(each, _Spilled), lambda each: upload(each.array), {})
        )
        del entries[_SPILLED]


class Spill:
    """Knows which parts have entries on the device. They stay there until `start` is called."""

    def __init__(self) -> None:
        self.has_started = False
        self._on_device: dict[int, Entries] = {}

    def watch(self, entries: Entries) -> None:
        self._on_device[id(entries)] = entries

    def start(self) -> bool:
        """Spill all entries, now and after each later use. It tells whether that has freed anything new."""
        if self.has_started or not self._on_device:
            return False
        self.has_started = True
        self.after_part()
        return True

    def after_part(self) -> None:
        while self.has_started and self._on_device:
            entries = self._on_device.popitem()[1]
            spilled = _converted(entries, on_device, lambda array: _Spilled(to_host(array)), {})
            entries.clear()
            entries[_SPILLED] = spilled

    def close(self) -> None:
        self._on_device.clear()
