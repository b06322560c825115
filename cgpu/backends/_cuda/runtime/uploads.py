"""Sends pieces of a host matrix up through pinned buffers, each while the kernels work on the one before."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import cupy
import numpy as np

from cgpu._base.matrix import Dense, Matrix
from cgpu.backends._cuda import tuning

_ALIGNMENT = 256
_BYTES_PER_THREAD = 2**22

Placed = tuple[int, int, Matrix]


def arrays_of(piece: Matrix) -> list[tuple[np.ndarray, np.dtype]]:
    """Each with the dtype that it goes up in. Narrow ones stay narrow, and the kernels widen them."""
    values = piece.values
    dtype = values.dtype if values.dtype.isnative and values.itemsize <= 8 else piece.dtype
    if isinstance(piece, Dense):
        return [(values if piece.row_major else values.T, dtype)]
    return [(values, dtype), (piece.rows, piece.rows.dtype), (piece.columns, piece.columns.dtype)]


def _copy(out: np.ndarray, array: np.ndarray) -> None:
    """Fill a pinned buffer, with several threads if it is large. One thread is several times slower than the bus."""
    threads = min(tuning.UPLOAD_THREADS, os.cpu_count() or 1, out.nbytes // _BYTES_PER_THREAD, len(out))
    if threads > 1:
        with contextlib.suppress(RuntimeError), ThreadPoolExecutor(threads) as pool:  # there may be no new threads
            list(pool.map(np.copyto, np.array_split(out, threads), np.array_split(array, threads)))
            return
    out[...] = array


class _Slot:
    """A pinned buffer and its twin on the device."""

    def __init__(self, copying: Any) -> None:
        self.copying, self.working, self.size = copying, cupy.cuda.get_current_stream(), -1
        self.copied, self.consumed = (cupy.cuda.Event(disable_timing=True) for _ in range(2))

    def send(self, piece: Matrix) -> Matrix:
        arrays = arrays_of(piece)
        sizes = (-(-array.size * dtype.itemsize // _ALIGNMENT) * _ALIGNMENT for array, dtype in arrays)
        *offsets, size = [0, *itertools.accumulate(sizes)]
        self.copied.synchronize()  # the last copy has left the pinned buffer
        if size > self.size:
            self.pinned, self.memory, self.size = cupy.cuda.alloc_pinned_memory(size), cupy.cuda.alloc(size), size
            self.consumed.record(self.working)  # the pool's block may still be in use there
        sent = []
        for (array, dtype), offset in zip(arrays, offsets, strict=True):
            staged = np.frombuffer(self.pinned, np.uint8, array.size * dtype.itemsize, offset)
            _copy(staged.view(dtype).reshape(array.shape), array)
            sent.append(cupy.ndarray(array.shape, dtype, self.memory + offset))
        self.copying.wait_event(self.consumed)  # the kernels have done with the device buffer
        self.memory.copy_from_host_async(self.pinned.ptr, size, self.copying)
        self.copied.record(self.copying)
        if isinstance(piece, Dense):
            return replace(piece, values=sent[0] if piece.row_major else sent[0].T)
        return replace(piece, values=sent[0], rows=sent[1], columns=sent[2])


def _sent(slot: _Slot, piece: Matrix, give_way: Callable[[], bool]) -> Matrix:
    while True:
        try:
            return slot.send(piece)
        except MemoryError:
            if not give_way():
                raise


def uploaded(pieces: Iterable[Placed], give_way: Callable[[], bool] = lambda: False) -> Generator[Placed]:
    """The pieces on the device. Work on each must be queued on the current stream before the next is asked for.

    If there is no memory for a buffer, `give_way` frees some, and tells whether it could.
    """
    copying = cupy.cuda.Stream(non_blocking=True)
    slots = itertools.cycle([_Slot(copying), _Slot(copying)])
    sent = (
        (slot, top, left, _sent(slot, piece, give_way)) for slot, (top, left, piece) in zip(slots, pieces, strict=False)
    )
    try:
        for present, _ in itertools.pairwise(itertools.chain(sent, [None])):
            assert present
            slot, top, left, piece = present
            slot.working.wait_event(slot.copied)
            yield top, left, piece
            slot.consumed.record(slot.working)
    finally:
        copying.synchronize()  # after an error, a copy may be under way between buffers that are about to go
