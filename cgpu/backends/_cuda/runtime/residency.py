"""Room on the current device for a host matrix that an algorithm reads many times."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterable, Iterator

import cupy
import numpy as np

from cgpu._base.cache import DEVICE_ENTRIES
from cgpu._base.matrix import Dense, Matrix
from cgpu.backends._cuda import tuning

from .memory import explained_memory_errors, free_bytes
from .uploads import Placed, arrays_of, uploaded


class Room:
    """Measures the device's free memory once, and keeps the pieces of X that fit."""

    def __init__(self) -> None:
        free = free_bytes()
        self.whole_bytes = int(tuning.WHOLE_FRACTION * free)
        """The largest X that is tried as one array."""
        self.piece_bytes = max(256, min(free // tuning.PIECES_IN_FREE_MEMORY, 4 * tuning.LARGEST_UPLOAD))
        self._kept_bytes = int(tuning.KEPT_FRACTION * free)
        self.kept: list[Placed] = []
        """The first so many pieces."""
        self.is_checked = False
        """Whether a pass has checked all of X's indices."""

    @staticmethod
    def size_of(X: Matrix) -> int:
        return sum(array.size * dtype.itemsize for array, dtype in arrays_of(X))

    def assembled(self, shape: tuple[int, int], dtype: np.dtype, tiles: Iterable[Placed], *, row_major: bool) -> Dense:
        """One dense matrix on the device, from rectangles that cover it."""
        out = cupy.empty(shape, dtype, "C" if row_major else "F")
        pieces = (
            (top + down, left + across, piece)
            for top, left, tile in tiles
            for down, across, piece in tile.pieces(self.piece_bytes // dtype.itemsize)
        )
        with contextlib.closing(uploaded(pieces)) as sent:
            for top, left, piece in sent:
                cupy.copyto(out[top : top + piece.shape[0], left : left + piece.shape[1]], piece.values, "unsafe")
        return Dense(out)

    def whole(self, X: Matrix) -> Matrix:
        """X on the device, in its own dtype and layout."""
        if isinstance(X, Dense):
            return self.assembled(X.shape, arrays_of(X)[0][1], [(0, 0, X)], row_major=X.row_major)
        return X.map_arrays(lambda array: self.whole(Dense(array[:, None])).values[:, 0])

    def sent(self, pieces: Iterable[Placed], keep: bool) -> Generator[Placed]:
        """Send pieces to the device. With `keep` they must follow the kept ones, and join them while there is room."""
        left_bytes = self._kept_bytes - sum(self.size_of(piece) for *_, piece in self.kept)
        with contextlib.closing(uploaded(pieces, self.give_way)) as arriving:
            for place, (top, left, piece) in enumerate(arriving, len(self.kept)):
                left_bytes -= self.size_of(piece)
                yield top, left, piece
                if keep and left_bytes >= 0 and len(self.kept) == place:
                    with contextlib.suppress(MemoryError):
                        self.kept.append((top, left, piece.map_arrays(lambda array: array.copy("K"))))

    def give_way(self) -> bool:
        """Drop the last kept piece, if there is one."""
        return bool(self.kept and self.kept.pop())


@contextlib.contextmanager
def room() -> Iterator[Room]:
    """Afterwards CuPy's pool returns its unused blocks, so that other libraries can have them."""
    DEVICE_ENTRIES.clear()
    made = Room()
    try:
        with explained_memory_errors():
            yield made
    finally:
        DEVICE_ENTRIES.clear()
        made.kept.clear()
        cupy.get_default_memory_pool().free_all_blocks()
