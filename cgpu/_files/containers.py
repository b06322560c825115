"""HDF5 and Zarr: trees of arrays, in which a group of data, indices and pointers is a sparse matrix.

That covers AnnData's .h5ad and .zarr, 10x Genomics' .h5, and MATLAB 7.3.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._base.faults import check_structure
from .._base.matrix import Sparse, spans
from .._base.memory import require_memory
from .._base.optional import require
from . import source
from .matlab import NUMERIC_CLASSES
from .source import STREAM_INSTEAD, FileError, Options, Part, Source, check_array, choose_key, in_memory, note
from .streams import open_bytes

Opener = Callable[[], AbstractContextManager[Any]]

ZARR_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zmetadata"}

_DEEPEST = 16  # HDF5 groups can contain themselves


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class _Entry:
    """A matrix in the tree."""

    shape: tuple[int, ...]
    by_columns: bool
    """It is a CSC, or is stored transposed, as MATLAB does."""
    members: tuple[str, str, str] | None = None
    """The names of a sparse matrix's values, indices and pointers."""


def _describe(node: Any) -> _Entry | None:
    attributes = node.attrs
    if hasattr(node, "dtype"):
        numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
        matlab = "MATLAB_class" in attributes
        if (
            not numeric
            or not node.shape
            or (matlab and _text(attributes["MATLAB_class"]) not in NUMERIC_CLASSES)
        ):
            return None
        return (
            None
            if "MATLAB_empty" in attributes
            else _Entry(node.shape[::-1] if matlab else node.shape, matlab)
        )
    if "MATLAB_sparse" in attributes:
        return _Entry((int(attributes["MATLAB_sparse"]), node["jc"].shape[0] - 1), True, ("data", "ir", "jc"))
    members = ("data", "indices", "indptr")
    if not all(name in node for name in members):
        return None
    shape = node["shape"][:] if "shape" in node else attributes.get("shape", attributes.get("h5sparse_shape"))
    if shape is None:
        return None
    n, d = map(int, shape)
    layout = _text(
        attributes.get("encoding-type", attributes.get("h5sparse_format", attributes.get("format", "")))
    )
    if not layout and n == d and "barcodes" not in node:
        raise FileError(
            "has a square sparse matrix that may be CSR or CSC; give its group the attribute 'format'"
        )
    return _Entry((n, d), layout.startswith("csc") if layout else node["indptr"].shape[0] == d + 1, members)


def _find_matrices(node: Any, path: str = "") -> Iterator[tuple[str, _Entry]]:
    if entry := _describe(node):
        yield path, entry
    elif not hasattr(node, "dtype") and path.count("/") < _DEEPEST:
        for name in sorted(node.keys()):
            if not name.startswith("#") and (child := node.get(name)) is not None:
                yield from _find_matrices(child, f"{path}/{name}".lstrip("/"))


def _values(array: Any, where: Any) -> np.ndarray:
    block = np.asarray(array[where])
    return block["real"] + 1j * block["imag"] if block.dtype.names else block


def _dense_parts(array: Any, by_columns: bool) -> Iterator[Part]:
    lines, length = (*array.shape, 1)[:2]
    entries = source.PART_BYTES // 8
    height = max(1, entries // length)
    if array.chunks and array.chunks[0] <= height:  # so that each chunk is decompressed once
        height -= height % array.chunks[0]

    def read(top: int, bottom: int, left: int, right: int) -> np.ndarray:
        block = _values(array, (slice(top, bottom), slice(left, right))[: array.ndim]).reshape(
            bottom - top, -1
        )
        return block.T if by_columns else block

    for top, bottom in spans(lines, height):
        for left, right in spans(length, entries):
            yield Part(
                partial(read, top, bottom, left, right),
                bottom / lines,
                (left, top) if by_columns else (top, left),
            )


def _sparse_parts(group: Any, entry: _Entry) -> Iterator[Part]:
    assert entry.members
    owners, other = entry.shape[::-1] if entry.by_columns else entry.shape
    values, indices, all_pointers = (group.get(name, np.empty(0, np.int64)) for name in entry.members)
    if all_pointers.shape != (owners + 1,) or values.shape != indices.shape or all_pointers[0] != 0:
        raise FileError(f"has a sparse matrix whose arrays do not fit its shape {entry.shape}; save it again")
    entries = source.PART_BYTES // 16

    def read(pointers: np.ndarray) -> Any:
        run = slice(int(pointers[0]), int(pointers[-1]))
        view = Sparse(
            "csr",
            (len(pointers) - 1, other),
            _values(values, run),
            pointers - pointers[0],
            np.asarray(indices[run]),
        )
        check_structure(view.T if entry.by_columns else view)
        index = np.int32 if other < 2**31 else np.int64
        block = sp.csr_array(
            (view.values, view.columns.astype(index), view.rows.astype(index)), shape=view.shape
        )
        return block.T if entry.by_columns else block

    for first, last in spans(owners, max(1, entries // 32)):
        pointers, top = np.asarray(all_pointers[first : last + 1]).astype(np.int64), 0
        while top < last - first:
            bottom = max(top + 1, int(np.searchsorted(pointers, pointers[top] + entries, side="right")) - 1)
            yield Part(partial(read, pointers[top : bottom + 1]), (first + bottom) / owners)
            top = bottom


def _container_source(opener: Opener, key: str | None) -> Source:
    with opener() as root:
        entries = dict(_find_matrices(root))
        if key is None and "X" in entries and "obs" in root and "var" in root:
            note("took X, the main matrix of an AnnData file; --key (key=) chooses another")
            key = "X"
    name = choose_key({name: entry.shape for name, entry in entries.items()}, key and key.strip("/"))
    entry = entries[name]
    check_array(entry.shape, np.dtype(float))
    if 0 in entry.shape:
        return in_memory(np.zeros(entry.shape))

    def parts() -> Iterator[Part]:
        with opener() as root:
            node = root[name] if name else root
            yield from _sparse_parts(node, entry) if entry.members else _dense_parts(node, entry.by_columns)

    def whole() -> np.ndarray:
        with opener() as root:
            node = root[name] if name else root
            require_memory(entry.shape, node.dtype, "the array", STREAM_INSTEAD)
            return _values(node, ...).T if entry.by_columns else _values(node, ...)

    n, d = (*entry.shape, 1)[:2]
    order: Any = "columns" if entry.by_columns else "rows"
    if entry.members:
        return Source((n, d), order, parts, sparse=True)
    lines_are_cut = (n if entry.by_columns else d) > source.PART_BYTES // 8
    return Source((n, d), "any" if lines_are_cut else order, parts, vector=len(entry.shape) == 1, whole=whole)


def read_hdf5(path: Path, options: Options) -> Source:
    h5py = require("h5py", "hdf5", "this file")

    @contextlib.contextmanager
    def opener() -> Iterator[Any]:
        with open_bytes(path) as (stream, file), h5py.File(path if stream is file else stream, "r") as root:
            yield root

    return _container_source(opener, options.key)


def read_zarr(path: Path, options: Options) -> Source:
    zarr = require("zarr", "zarr", "this file")
    _refuse_pickled_chunks(path)

    @contextlib.contextmanager
    def opener() -> Iterator[Any]:
        store = (
            zarr.storage.LocalStore(path, read_only=True)
            if path.is_dir()
            else zarr.storage.ZipStore(path, mode="r")
        )
        with contextlib.closing(store):
            yield zarr.open(store, mode="r")

    return _container_source(opener, options.key)


def _refuse_pickled_chunks(path: Path) -> None:
    """Zarr would unpickle an array's chunks if its metadata named that codec, whatever the dtype."""
    with contextlib.ExitStack() as stack:
        if path.is_dir():
            walk = os.walk(path, followlinks=True)
            texts = (
                Path(folder, name).read_bytes()
                for folder, _, names in walk
                for name in names
                if name in ZARR_METADATA
            )
        else:
            archive = stack.enter_context(zipfile.ZipFile(path))
            texts = (
                archive.read(name) for name in archive.namelist() if name.rpartition("/")[2] in ZARR_METADATA
            )
        for text in texts:
            if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(json.loads(text))):
                raise FileError("holds pickled chunks, which are never loaded; save a numeric array instead")
