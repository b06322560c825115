""".npy, and .npz as NumPy or SciPy writes it. Nothing is ever unpickled."""

from __future__ import annotations

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.faults import check_structure
from .._base.matrix import Sparse, spans
from .._base.memory import format_bytes, require_memory
from .._inputs import as_memory
from . import source
from .source import STREAM_INSTEAD, FileError, Options, Part, Source, check_array, choose_key, in_memory
from .streams import open_bytes

Opener = Callable[[], AbstractContextManager[Any]]


def _read_header(stream: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _array_source(opener: Opener, stored_bytes: int | None) -> Source:
    """Plain reads, not a memory map, whose pages would count as the process's own."""
    with opener() as stream:
        shape, fortran, dtype = _read_header(stream)
        offset = stream.tell()
    check_array(shape, dtype)
    needed = math.prod(shape) * dtype.itemsize
    if needed > (2**63 if stored_bytes is None else stored_bytes - offset):
        raise FileError(
            f"its header claims shape {shape} of {dtype}, {format_bytes(needed)}, more than the file holds; "
            "it is cut off or damaged, so save or fetch it again"
        )
    n, d = (*shape, 1)[:2]
    lines, length = (d, n) if fortran else (n, d)

    def read(stream: Any, start: int, height: int, width: int) -> np.ndarray:
        block = np.empty((height, width), dtype)
        stream.seek(offset + start * dtype.itemsize)
        raw = block.reshape(-1).view(np.uint8)
        for low, high in spans(len(raw), 2**24):
            if stream.readinto(raw[low:high]) != high - low:
                raise FileError(
                    f"ends before its shape {shape} is full; it is cut off, so save or fetch it again"
                )
        return block.T if fortran else block

    entries = max(1, source.PART_BYTES // max(8, dtype.itemsize))

    def parts() -> Iterator[Part]:
        with opener() as stream:
            for top, bottom in spans(lines, entries // max(1, length)):
                for left, right in spans(length, entries):
                    reader = partial(read, stream, top * length + left, bottom - top, right - left)
                    done = ((bottom - 1) * length + right) / (lines * length)
                    yield Part(reader, done, (left, top) if fortran else (top, left))

    def whole() -> np.ndarray:
        require_memory(shape, dtype, "the array", STREAM_INSTEAD)
        with opener() as stream:
            array = read(stream, 0, lines, length)
        return array[:, 0] if len(shape) == 1 else array

    if not needed:
        return in_memory(whole())
    order: Any = "any" if length > entries else "columns" if fortran else "rows"
    return Source((n, d), order, parts, vector=len(shape) == 1, whole=whole)


def read_npy(path: Path, options: Options) -> Source:
    @contextlib.contextmanager
    def opener() -> Iterator[Any]:
        with open_bytes(path) as (stream, _):
            yield stream
            stream.read(1)  # a compressed stream checks its checksum on reaching its end

    with open_bytes(path) as (stream, file):
        return _array_source(opener, path.stat().st_size if stream is file else None)


def checked_sparse(X: Any) -> Any:
    """X as a SciPy array, once its indices are known to be safe for SciPy's own routines."""
    view = as_memory(X, "the matrix")
    assert isinstance(view, Sparse)
    check_structure(view)
    return getattr(sp, f"{X.format}_array")(X)


def read_npz(path: Path, options: Options) -> Source:
    headers, sizes = {}, {}
    with open_bytes(path) as (stream, _), zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as content:
                    name = member.filename.removesuffix(".npy")
                    headers[name], sizes[name] = _read_header(content), member.file_size
    if not headers:
        raise FileError("is a zip file with no NumPy array in it; unpack it, or export a spreadsheet as CSV")
    if {"format", "shape", "data"} <= headers.keys() and options.key is None:
        for shape, _, dtype in headers.values():
            require_memory(shape, dtype, "an array in the file", "check that the file is not damaged")
        with open_bytes(path) as (stream, _):
            return in_memory(checked_sparse(sp.load_npz(stream)))
    numeric = {name: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "biufc" and shape}
    key = choose_key(numeric or {name: header[0] for name, header in headers.items()}, options.key)

    @contextlib.contextmanager
    def opener() -> Iterator[Any]:
        with (
            open_bytes(path) as (stream, _),
            zipfile.ZipFile(stream) as archive,
            archive.open(f"{key}.npy") as content,
        ):
            yield content

    return _array_source(opener, sizes[key])
