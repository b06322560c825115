"""Keeps the entries of operators that are used again. One cache serves the host, and one the devices."""

from __future__ import annotations

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TypeVar

Value = TypeVar("Value")

_HOST_MEGABYTES, _DEVICE_MEGABYTES = 256, 512
_MOST_KEYS = 1024
_LEAST_FRACTION_DRAWN = 1 / 16
_CHEAP_BYTES = 2**23


def _configured_bytes(default: int) -> int:
    text = os.environ.get("CGPU_CACHE_MB") or str(default)
    if not text.isdecimal():
        raise ValueError(f"CGPU_CACHE_MB must be a whole number of megabytes, or 0 for no cache, not {text!r}")
    return int(text) * 10**6


class Cache:
    """Values that are asked for again, within a bound. The least recently used go first."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.clear()

    def clear(self) -> None:
        self._lock = threading.Lock()
        self._held: OrderedDict[Hashable, tuple[object, int]] = OrderedDict()
        self._drawn: OrderedDict[Hashable, int] = OrderedDict()
        self._making: set[Hashable] = set()
        self.size = 0

    def recall(self, key: Hashable, size: int, wanted: int, make: Callable[[], Value]) -> Value | None:
        """The value, of `size` bytes, or None if the caller is to make the `wanted` bytes that it needs itself.

        A value is made when it is asked for again and, if it is large, once its callers have made a fair fraction
        of it piecemeal. So an operator that is used once costs no memory.
        """
        with self._lock:
            if key in self._held:
                self._held.move_to_end(key)
                return self._held[key][0]  # type: ignore[return-value]
            if not self._admits(key, size, wanted):
                return None
            self._making.add(key)
            self.size += size
        try:
            value = make()
        except BaseException as error:
            with self._lock:
                self.size -= size * (key in self._making)
                self._making.discard(key)
            if isinstance(error, MemoryError):
                return None
            raise
        with self._lock:
            if key in self._making:  # unless another thread has cleared the cache meanwhile
                self._making.discard(key)
                self._held[key] = value, size
        return value

    def _admits(self, key: Hashable, size: int, wanted: int) -> bool:
        """Whether to make the value now. If so, there is room for it."""
        if size > self.limit or key in self._making:
            return False
        before = self._drawn.pop(key, None)
        if before is None or (size > _CHEAP_BYTES and before + wanted < _LEAST_FRACTION_DRAWN * size):
            self._drawn[key] = (before or 0) + wanted
            if len(self._drawn) > _MOST_KEYS:
                self._drawn.popitem(last=False)
            return False
        while self._held and (self.size + size > self.limit or len(self._held) >= _MOST_KEYS):
            self.size -= self._held.popitem(last=False)[1][1]
        return self.size + size <= self.limit


ENTRIES = Cache(_configured_bytes(_HOST_MEGABYTES))
DEVICE_ENTRIES = Cache(_configured_bytes(_DEVICE_MEGABYTES))

if hasattr(os, "register_at_fork"):  # another thread may hold the lock, or be making a value
    os.register_at_fork(after_in_child=ENTRIES.clear)
