"""A dense array of any dimension that can be read a window at a time, as a matrix in parts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cgpu._base.matrix import spans
from cgpu._base.memory import require_memory

from . import source
from .axes import Axes, Axis
from .source import STREAM_INSTEAD, FileError, Source, UnreadPiece, check_array, in_memory

Window = tuple[slice, ...]
WindowReader = Callable[[Window], np.ndarray]

_LARGEST_CHUNK = 8  # parts' worth; a larger one cannot be held whole anyway


@dataclass(frozen=True)
class StoredArray:
    shape: tuple[int, ...]
    dtype: np.dtype
    opened: Callable[[], AbstractContextManager[WindowReader]]
    chunks: tuple[int, ...] | None = None
    """The blocks that are best read whole."""
    is_reversed: bool = False
    """Whether the first index runs fastest in the file, as in MATLAB."""
    name: str = "an array"
    dimensions: Callable[[], list[Axis]] | None = None


def kept_axis(shape: tuple[int, ...], name: str, keep_axis: int | None) -> int:
    count, described = len(shape), f"{name} of shape {shape}"
    if keep_axis is None and count > 2:
        raise FileError(
            f"holds {described}; say with --keep-axis (keep_axis=) which axis gives the rows, "
            "and the others are flattened"
        )
    if not -count <= (keep_axis or 0) < count:
        raise FileError(f"holds {described}, so --keep-axis (keep_axis=) must be from 0 to {count - 1}")
    return (keep_axis or 0) % count


def _tile(lines: int, length: int, chunk: tuple[int, int], entries: int) -> tuple[int, int]:
    """A shape of whole chunks, so that each is decompressed once. It has whole lines if those fit."""
    down, across = min(chunk[0], lines), min(chunk[1], length)
    if down * across > _LARGEST_CHUNK * entries:
        down = across = 1
    if down * length <= entries:
        return entries // length // down * down, length
    height = lines if lines * across <= entries and down > 1 else down
    return height, min(length, max(1, entries // (height * across)) * across)


def _axes(array: StoredArray, kept: int) -> Axes:
    dimensions = array.dimensions() if array.dimensions else [Axis(size) for size in array.shape]
    rest = dimensions[:kept] + dimensions[kept + 1 :]
    return dimensions[kept], Axis.flattening(rest) if rest else None


def array_source(array: StoredArray, keep_axis: int | None) -> Source:
    check_array(array.shape, array.dtype)
    shape, kept = array.shape, kept_axis(array.shape, array.name, keep_axis)
    others = [axis for axis in range(len(shape)) if axis != kept]
    n, d = shape[kept], math.prod(shape[axis] for axis in others)
    check_array((n, d), array.dtype)
    if not n * d:
        return in_memory(np.zeros((n, d)[: len(shape)]))
    # Only the slowest of the other axes is cut, so that a part's columns are one run.
    cut = next((axis for axis in others if shape[axis] > 1), others[0] if others else None)
    slices = 1 if cut is None else shape[cut]
    inner, chunks = d // slices, array.chunks or (1,) * len(shape)
    by_columns = cut is not None and (cut < kept) != array.is_reversed
    step = -1 if by_columns else 1
    lines, length = (n, slices)[::step]
    down, across = (chunks[kept], 1 if cut is None else chunks[cut])[::step]
    entries = max(1, source.PART_BYTES // 8 // inner)
    height, width = _tile(lines, length, (down, across), entries)[::step]

    def read(reader: WindowReader, rows: tuple[int, int], columns: tuple[int, int]) -> np.ndarray:
        ranges = {kept: slice(*rows), cut: slice(*columns)}
        size = rows[1] - rows[0], (columns[1] - columns[0]) * inner
        require_memory(size, array.dtype, "the array", STREAM_INSTEAD if size == (n, d) else "keep another axis")
        block = reader(tuple(ranges.get(axis, slice(None)) for axis in range(len(shape))))
        return np.moveaxis(block, kept, 0).reshape(size)

    def parts() -> Iterator[UnreadPiece]:
        count = -(-n // height) * -(-slices // width)
        windows = itertools.product(*(spans(n, height), spans(slices, width))[::step])
        with array.opened() as reader:
            for number, window in enumerate(windows, 1):
                rows, columns = window[::step]
                yield UnreadPiece(partial(read, reader, rows, columns), number / count, (rows[0], columns[0] * inner))

    def whole() -> np.ndarray:
        with array.opened() as reader:
            matrix = read(reader, (0, n), (0, slices))
        return matrix if others else matrix[:, 0]

    spanning = {"rows": width >= slices, "columns": height >= n}
    order: Any = next((name for name in list(spanning)[::step][: 1 + (down > 1)] if spanning[name]), "any")
    result = Source((n, d), order, parts, vector=not others, whole=whole, axes=partial(_axes, array, kept))
    if array.chunks and down * length > entries:
        result.former = partial(array_source, replace(array, chunks=None), keep_axis)
    return result


def loaded_source(X: np.ndarray, keep_axis: int | None, name: str = "an array") -> Source:
    """The source of an array that is in memory already."""
    stored = StoredArray(X.shape, X.dtype, lambda: nullcontext(X.__getitem__), name=name)
    described = array_source(stored, keep_axis)
    return replace(in_memory(described.load()), axes=described.axes)


def mapped(open_map: Callable[[], np.ndarray]) -> Callable[[], AbstractContextManager[WindowReader]]:
    """Each window has a memory map of its own, as a lasting one's pages would count as the process's."""

    def read(window: Window) -> np.ndarray:
        view = open_map()[window]
        return np.array(view, view.dtype.newbyteorder("="), subok=False)

    return lambda: nullcontext(read)
