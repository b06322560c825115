"""h5py and Zarr arrays, which are read a window at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cgpu._base import chunked
from cgpu._base.chunked import Order, Piece, Stream
from cgpu._base.matrix import spans, working_dtype
from cgpu._base.optional import is_instance

from .common import Adapted, check_layout, dense


def accepts(X: Any) -> bool:
    return is_instance(X, "h5py", "Dataset") or is_instance(X, "zarr", "Array")


def by_windows(array: Any, chunks: Sequence[int], name: str) -> Adapted:
    """Windows are made of whole chunks, so that each is decompressed once, and of whole rows if those fit."""
    check_layout(array.shape or (), array.dtype, name)
    if 0 in array.shape:
        return dense(np.zeros(array.shape, array.dtype), name)
    (n, d), (down, across) = (*array.shape, 1)[:2], (*chunks, 1)[:2]
    width = min(d, across * max(1, 2 * chunked.PART_ENTRIES // (min(n, down) * across)))
    height = down * max(1, chunked.PART_ENTRIES // (down * width))

    def pieces() -> Iterator[Piece]:
        for (top, bottom), (left, right) in itertools.product(spans(n, height), spans(d, width)):
            block = np.asarray(array[(slice(top, bottom), slice(left, right))[: array.ndim]])
            matrix: Any = dense(block, name).matrix
            yield Piece(top, left, matrix, (top * d + (bottom - top) * right) / (n * d))

    order: Order = "rows" if width == d else "columns" if height >= n else "tiles"
    dtype = working_dtype(array.dtype)
    stream = Stream(shape=(n, d), dtype=dtype, sparse=False, stored_order=order, stored_pieces=pieces)
    return Adapted(stream, array.ndim == 1)


def convert(X: Any, name: str) -> Adapted:
    return by_windows(X, X.chunks or (1, 1), name)
