"""Reads a large text ahead of its reader, and tries a quick parser on each chunk, on several threads.

The quick parser enters nothing in the account and raises nothing. What it refuses goes to the format's careful reader,
in the file's order, so the values, the notes and the errors are the same with it and without.
"""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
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


class _Parsers:
    """Runs the quick parser on threads or, from when one cannot be started, on the calling thread."""

    def __init__(self, parse: QuickParser, module: ModuleType, threads: int) -> None:
        self._parse = partial(parse, module)
        self.depth = min(threads, _MOST_THREADS)
        """How many chunks to read ahead."""
        self._pool = ThreadPoolExecutor(self.depth, "cgpu parser")

    def start(self, chunk: TextChunk) -> Callable[[], Any]:
        """Gives a function that returns the chunk's parse."""
        if self.depth:
            with contextlib.suppress(RuntimeError):
                return self._pool.submit(self._parse, chunk).result
        self.depth = 0
        return partial(self._parse, chunk)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def parsed_ahead(
    chunks_for: Callable[[Account], Iterator[TextChunk]], account: Account, parse: QuickParser | None
) -> Iterator[tuple[TextChunk, Any]]:
    """Each chunk, with what the quick parser made of it."""
    waiting: deque[tuple[TextChunk | Exception | None, list[Any], Callable[[], Any] | None]] = deque()
    ahead, parsers, is_first = _HeldBack(), None, True
    with contextlib.ExitStack() as stack:
        chunks = stack.enter_context(contextlib.closing(chunks_for(ahead)))  # type: ignore[type-var]
        while True:
            while not waiting or (parsers and len(waiting) <= parsers.depth and isinstance(waiting[-1][0], TextChunk)):
                try:
                    chunk = next(chunks, None)
                except Exception as error:
                    waiting.append((error, ahead.held, None))
                    break
                if is_first and parse and chunk and chunk.done <= LARGEST_FIRST_CHUNK and (found := text_parsers()):
                    parsers = stack.enter_context(contextlib.closing(_Parsers(parse, *found)))
                waiting.append((chunk, ahead.held, parsers.start(chunk) if parsers and chunk else None))
                ahead.held, is_first = [], False
            found_next, entries, result = waiting.popleft()
            for entry in entries:
                account.enter(*entry)
            if isinstance(found_next, Exception):
                raise found_next
            if found_next is None:
                return
            yield found_next, result() if result else None
