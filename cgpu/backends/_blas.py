"""The number of threads that BLAS uses, which is one setting for the whole process."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any


class _Hold:
    """A forked child starts with a new one, as locks do not carry over."""

    def __init__(self) -> None:
        self.lock, self.holders, self.limits = threading.Lock(), 0, list[int]()


_hold = _Hold()


def _release_in_child() -> None:
    global _hold
    if _hold.holders:
        _set_threads(_hold.limits)
    _hold = _Hold()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)


def _present_threads() -> list[int]:
    return [library.get_num_threads() or 1 for library in _libraries()]


def blas_threads() -> list[int]:
    """The user's setting for each library, even while `serial_blas` overrides it."""
    with _hold.lock:
        return _hold.limits if _hold.holders else _present_threads()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS's own threads asleep: once woken they spin, and halve the speed of the next kernel."""
    hold = _hold
    with hold.lock:
        if not hold.holders:
            hold.limits = _present_threads()
            _set_threads([1] * len(hold.limits))
        hold.holders += 1
    try:
        yield
    finally:
        with hold.lock:
            hold.holders -= 1
            if not hold.holders:
                _set_threads(hold.limits)
