"""Lets an error keep its frames, but not the arrays in them. A notebook holds its last error until the next."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from types import FrameType, FunctionType, TracebackType


def _nothing() -> Iterator[None]:
    yield


def _stand_in_for(frame: FrameType) -> FrameType:
    """An empty frame with the same file and function name. Being a generator's, it does not hold its callers."""
    own = frame.f_code
    code = _nothing.__code__.replace(co_filename=own.co_filename, co_name=own.co_name, co_qualname=own.co_qualname)
    return FunctionType(code, {"__name__": frame.f_globals.get("__name__")})().gi_frame


def _without_locals(entry: TracebackType | None) -> TracebackType | None:
    entries = []
    while entry:
        entries.append(entry)
        entry = entry.tb_next
    for old in reversed(entries):
        frame = old.tb_frame
        with contextlib.suppress(RuntimeError):  # one that is still running cannot be cleared
            frame.clear()
            frame.f_locals  # noqa: B018  (before Python 3.13, this drops a copy of them)
        entry = TracebackType(entry, _stand_in_for(frame), -1, old.tb_lineno)
    return entry


def release_locals(error: BaseException) -> None:
    """Clear the frames of the error and of its causes.

    A cleared frame still holds its function, and so that function's closure. The traceback therefore gets stand-ins,
    which show the same files, lines and names.
    """
    waiting, seen = [error], set[int]()
    while waiting:
        seen.add(id(each := waiting.pop()))
        each.__traceback__ = _without_locals(each.__traceback__)
        waiting += [cause for cause in (each.__cause__, each.__context__) if cause and id(cause) not in seen]
