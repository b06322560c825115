"""Keeps pieces that were costly to make in a temporary file, and gives them again from there."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from cgpu._base.chunked import Piece
from cgpu._base.notes import LOGGER


class Replay:
    """A function that yields what `make` does. If the temporary folder has no room, it calls `make` each time."""

    def __init__(self, make: Callable[[], Iterator[Piece]]) -> None:
        self._make, self._has_room = make, True
        self._file: Any = None
        self._pieces: list[Piece] | None = None
        """With the place of each array in the file, in its stead."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._file:
            self._file.close()

    def _written(self, array: np.ndarray) -> tuple[int, tuple[int, ...], np.dtype]:
        self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        place = self._file.seek(0, 2)
        array.tofile(self._file)
        return place, array.shape, array.dtype

    def _read(self, spot: Any) -> np.ndarray:
        place, shape, dtype = spot
        self._file.seek(place)
        return np.fromfile(self._file, dtype, int(np.prod(shape))).reshape(shape)

    def __call__(self) -> Iterator[Piece]:
        if self._pieces is not None:
            yield from (piece._replace(matrix=piece.matrix.map_arrays(self._read)) for piece in self._pieces)
            return
        pieces = []
        for piece in self._make():
            try:
                pieces += [piece._replace(matrix=piece.matrix.map_arrays(self._written))] if self._has_room else []
            except OSError as error:
                LOGGER.debug("no binary copy can be kept (%s), so each pass reads the original", error)
                self._has_room = False
                self.__exit__()
            yield piece
        self._pieces = pieces if self._has_room else None
