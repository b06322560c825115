""".npy, and .npz as NumPy or SciPy writes it. Nothing is ever unpickled."""

from __future__ import annotations

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.faults import check_structure
from cgpu._base.matrix import Sparse, spans
from cgpu._base.memory import format_bytes, require_memory
from cgpu._files import source
from cgpu._files.account import Account, described
from cgpu._files.arrays import StoredArray, array_source, kept_axis, loaded_source, mapped
from cgpu._files.axes import Axes, matched
from cgpu._files.source import (
    STREAM_INSTEAD,
    FileError,
    Options,
    Source,
    UnreadPiece,
    check_array,
    choose_key,
    in_memory,
)
from cgpu._files.streams import members_of, open_bytes
from cgpu._inputs import as_memory

Opener = Callable[[], AbstractContextManager[Any]]

_MORE_DATA = "more data follows the first array, and was left out; save the arrays in one .npz, and use --key"
_INDEX_MEMBERS = {"indices", "indptr", "row", "col"}
_SPARSE_MEMBERS = [{"shape", "data", *rest} for rest in (["format"], ["indices", "indptr"], ["row", "col"])]


def _read_header(stream: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def _array_source(
    opener: Opener,
    stored_bytes: int | None,
    keep_axis: int | None,
    account: Account,
    plain: Path | None = None,
) -> Source:
    """Plain reads, not a memory map, whose pages would count as the process's own. `plain` is an uncompressed file."""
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

    if stored_bytes is not None and stored_bytes > offset + needed:
        account.enter(_MORE_DATA)

    def memory_map() -> np.ndarray:
        return np.memmap(str(plain), dtype, "r", offset, shape, "F" if fortran else "C")

    stored = StoredArray(shape, dtype, mapped(memory_map), is_reversed=fortran)
    kept = kept_axis(shape, stored.name, keep_axis)
    is_in_order = not kept and (len(shape) <= 2 or not fortran)
    if plain and not is_in_order:
        return array_source(stored, kept)
    n, d = shape[0], math.prod(shape[1:])
    lines, length = (d, n) if fortran else (n, d)

    def read(stream: Any, start: int, height: int, width: int) -> np.ndarray:
        block = np.empty((height, width), dtype)
        stream.seek(offset + start * dtype.itemsize)
        raw = block.reshape(-1).view(np.uint8)
        for low, high in spans(len(raw), 2**24):
            if stream.readinto(raw[low:high]) != high - low:
                raise FileError(f"ends before its shape {shape} is full; it is cut off, so save or fetch it again")
        # A compressed stream checks its sum here too.
        if start + block.size == lines * length and stream.read(1):
            account.enter(_MORE_DATA)
        return block.T if fortran else block

    entries = max(1, source.PART_BYTES // max(8, dtype.itemsize))

    def parts() -> Iterator[UnreadPiece]:
        with opener() as stream:
            for top, bottom in spans(lines, entries // max(1, length)):
                for left, right in spans(length, entries):
                    reader = partial(read, stream, top * length + left, bottom - top, right - left)
                    done = ((bottom - 1) * length + right) / (lines * length)
                    yield UnreadPiece(reader, done, (left, top) if fortran else (top, left))

    def whole() -> np.ndarray:
        require_memory(shape, dtype, "the array", STREAM_INSTEAD)
        with opener() as stream:
            array = read(stream, 0, lines, length)
        return array[:, 0] if len(shape) == 1 else array

    if not (needed and is_in_order):
        return loaded_source(whole().reshape(shape, order="F" if fortran else "C"), kept)
    order: Any = "any" if length > entries else "columns" if fortran else "rows"
    return Source((n, d), order, parts, vector=len(shape) == 1, whole=whole, axes=array_source(stored, kept).axes)


def read_npy(path: Path, options: Options, account: Account) -> Source:
    @contextlib.contextmanager
    def opener() -> Iterator[Any]:
        with open_bytes(path) as (stream, _):
            yield stream

    with open_bytes(path) as (stream, file):
        size, plain = (path.stat().st_size, path) if stream is file else (None, None)
    return _array_source(opener, size, options.keep_axis, account, plain)


def checked_sparse(X: Any) -> Any:
    """X as a SciPy array, once its indices are known to be safe for SciPy's own routines."""
    view = as_memory(X, "the matrix")
    assert isinstance(view, Sparse)
    check_structure(view)
    return getattr(sp, f"{X.format}_array")(X)


def _assembled(arrays: Any, account: Account) -> Any:
    """A sparse matrix whose arrays were saved one by one."""
    shape = tuple(int(size) for size in arrays["shape"])
    check_array(shape, arrays["data"].dtype)
    if len(shape) != 2 or any(arrays[name].dtype.kind not in "iu" for name in arrays.keys() & _INDEX_MEMBERS):
        raise FileError("holds a sparse matrix whose shape or indices are not integers; use scipy.sparse.save_npz")
    if "indptr" not in arrays:
        return sp.coo_array((arrays["data"], (arrays["row"], arrays["col"])), shape)
    if shape[0] == shape[1]:
        account.enter("took the square sparse matrix as CSR; if it is CSC, transpose it, or use scipy.sparse.save_npz")
    kind = sp.csr_array if len(arrays["indptr"]) == shape[0] + 1 else sp.csc_array
    return kind((arrays["data"], arrays["indices"], arrays["indptr"]), shape)


def read_npz(path: Path, options: Options, account: Account) -> Source:
    headers, sizes, members = {}, {}, {}
    with open_bytes(path) as (stream, _), zipfile.ZipFile(stream) as archive:
        for member in members_of(archive):
            if (name := member.removesuffix(".npy")) in members:
                account.enter(f"the archive has {name} more than once, and only the last counts")
            members[name] = "not an array"
            if member.endswith(".npy"):
                with archive.open(member) as content:
                    headers[name], sizes[name] = _read_header(content), archive.getinfo(member).file_size
                members[name] = described(headers[name][0], headers[name][2])
    if options.key is None and any(needed <= headers.keys() for needed in _SPARSE_MEMBERS):
        account.take_members(members, {"_is_array", "coords", "offsets"}.union(*_SPARSE_MEMBERS))
        for name, (shape, _, dtype) in headers.items():
            if math.prod(shape) * dtype.itemsize > sizes[name]:
                raise FileError(f"claims more for {name} than it holds; it is damaged, so save or fetch it again")
            require_memory(shape, dtype, "an array in the file", "check that the file is not damaged")
        with open_bytes(path) as (stream, _):
            X = sp.load_npz(stream) if "format" in headers else _assembled(np.load(stream), account)
        return in_memory(checked_sparse(X))
    numeric = {name: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "biufc" and shape}
    key = choose_key(numeric or {name: header[0] for name, header in headers.items()}, members, options, account)

    @contextlib.contextmanager
    def opener() -> Iterator[Any]:
        with (
            open_bytes(path) as (stream, _),
            zipfile.ZipFile(stream) as archive,
            archive.open(f"{key}.npy") as content,
        ):
            yield content

    def axes() -> Axes:
        with open_bytes(path) as (stream, _), np.load(stream) as arrays:
            texts = [name for name, (shape, _, dtype) in headers.items() if dtype.kind in "SU" and len(shape) == 1]
            return matched(headers[key][0], {name: arrays[name] for name in texts})

    result = _array_source(opener, sizes[key], options.keep_axis, account)
    return replace(result, axes=axes) if len(headers[key][0]) == 2 and not options.keep_axis else result
