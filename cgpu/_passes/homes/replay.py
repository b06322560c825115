"""Keeps pieces that were costly to make in a temporary file, and gives them again from there."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from cgpu._base.chunked import Piece
from cgpu._base.notes import LOGGER
from cgpu._base.scratch import ScratchError, ScratchFile, Stored, scratch_file

_CACHED_BYTES = 2**31  # the system usually keeps a file of this size in memory
_LEAST_MAPPED = 2**16  # entries


class Replay:
    """A function that yields what `make` does. If the temporary folder has no room, it calls `make` each time."""

    def __init__(self, make: Callable[[], Iterator[Piece]]) -> None:
        self._make, self._has_room, self._open = make, True, contextlib.ExitStack()
        self._file: ScratchFile | None = None
        self._pieces: list[Piece] | None = None
        """With the place of each array in the file, in its stead."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._open.close()

    @property
    def is_cached(self) -> bool:
        """Whether the file is complete, and so small that reading it costs little."""
        return self._pieces is not None and self._file is not None and self._file.size <= _CACHED_BYTES

    def _stored(self, piece: Piece) -> Piece:
        self._file = self._file or self._open.enter_context(scratch_file())
        return piece._replace(matrix=piece.matrix.map_arrays(self._file.store))

    def _fetch(self, stored: Stored) -> np.ndarray:
        """A large array is mapped from the system's cache, which saves copying it."""
        assert self._file
        is_mapped = self.is_cached and math.prod(stored.shape) >= _LEAST_MAPPED
        return np.asarray(self._file.mapped(stored)) if is_mapped else self._file.fetch(stored)

    def __call__(self) -> Iterator[Piece]:
        if self._pieces is not None and self._file:
            fetch: Callable[[Any], Any] = self._fetch
            yield from (piece._replace(matrix=piece.matrix.map_arrays(fetch)) for piece in self._pieces)
            return
        pieces = []
        for piece in self._make():
            try:
                if self._has_room:
                    pieces.append(self._stored(piece))
            except ScratchError as error:
                LOGGER.debug("no binary copy can be kept (%s), so each pass reads the original", error)
                self._has_room = False
                self._open.close()
            yield piece
        self._pieces = pieces if self._has_room else None
