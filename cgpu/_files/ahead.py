"""Reads a large text ahead of its reader, and tries a quick parser on each chunk, on several threads.

The quick parser enters nothing in the account and raises nothing. What it refuses goes to the format's careful reader,
in the file's order, so the values, the notes and the errors are the same with it and without.
"""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from types import ModuleType
from typing import Any

from cgpu.backends import text_parsers

from .account import Account
from .streams import TextChunk

QuickParser = Callable[[ModuleType, TextChunk], Any]
"""It is given the module of compiled parsers, and gives None for a chunk that it refuses."""

LARGEST_FIRST_CHUNK = 0.5  # as a fraction of the file; a shorter file is read before the parser would be loaded
_MOST_THREADS = 8  # one thread reads and decodes, and cannot feed more


class _HeldBack(Account):
    """Keeps what is noticed ahead until the reader has come that far."""

    def __init__(self) -> None:
        self.held: list[tuple[Any, ...]] = []

    def enter(self, text: str, routine: bool = False, topic: str | None = None) -> None:
        self.held.append((text, routine, topic))


def parsed_ahead(
    chunks_for: Callable[[Account], Iterator[TextChunk]], account: Account, parse: QuickParser | None
) -> Iterator[tuple[TextChunk, Any]]:
    """Each chunk, with what the quick parser made of it."""
    waiting: deque[tuple[TextChunk | Exception | None, list[Any], Future[Any] | None]] = deque()
    ahead, pool, depth, is_first = _HeldBack(), None, 0, True
    with contextlib.ExitStack() as stack:
        chunks = stack.enter_context(contextlib.closing(chunks_for(ahead)))  # type: ignore[type-var]
        while True:
            while len(waiting) <= depth and (not waiting or isinstance(waiting[-1][0], TextChunk)):
                try:
                    chunk = next(chunks, None)
                except Exception as error:
                    waiting.append((error, ahead.held, None))
                    break
                if is_first and parse and chunk and chunk.done <= LARGEST_FIRST_CHUNK and (found := text_parsers()):
                    parsers, depth = found[0], min(found[1], _MOST_THREADS)
                    pool = stack.enter_context(ThreadPoolExecutor(depth, "cgpu parser"))
                job = pool.submit(parse, parsers, chunk) if pool and parse and chunk else None
                waiting.append((chunk, ahead.held, job))
                ahead.held, is_first = [], False
            found_next, entries, job = waiting.popleft()
            for entry in entries:
                account.enter(*entry)
            if isinstance(found_next, Exception):
                raise found_next
            if found_next is None:
                return
            yield found_next, job and job.result()
