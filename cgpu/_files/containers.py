"""HDF5 and Zarr: trees of arrays. That covers NetCDF 4, AnnData's .h5ad and .zarr, 10x Genomics, and MATLAB 7.3."""

from __future__ import annotations

import contextlib
import json
import math
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base.memory import format_bytes
from .._base.optional import require
from .arrays import Reader, Stored
from .axes import Axes, Axis, as_text
from .compressed import describe_sparse, sparse_parts, values_of
from .conventions import ATTRIBUTES, Variable, choose_variable, variable_source
from .matlab import NUMERIC_CLASSES
from .source import FileError, Options, Part, Source, check_array, in_memory, note
from .streams import ZARR_METADATA, open_bytes, stored_bytes

Opener = Callable[[], AbstractContextManager[Any]]

_OWN_ATTRIBUTES = ("MATLAB_class", "MATLAB_empty", "NAME", "_ARRAY_DIMENSIONS")
_DEEPEST = 16
_QUICKLY_READ = 2**33  # bytes
_BEST_COMPRESSION = 10**5


def _walk(node: Any, path: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Every array and sparse matrix. An HDF5 group can contain itself, and a named type has no shape."""
    if not hasattr(node, "keys"):
        if getattr(node, "shape", None):
            yield path, node
    elif entry := describe_sparse(node):
        yield path, entry
    elif len(above) < _DEEPEST and node not in above:
        for name in sorted(node.keys()):
            if not name.startswith("#") and (child := node.get(name)) is not None:
                yield from _walk(child, f"{path}/{name}".lstrip("/"), (*above, node))


def _dimensions(path: str, array: Any) -> tuple[str, ...]:
    """The paths at which their coordinates would be."""
    if "DIMENSION_LIST" in array.attrs:
        names = [scales[0].name.lstrip("/") if len(scales) else "" for scales in array.dims]
    else:
        own = getattr(getattr(array, "metadata", None), "dimension_names", None) or array.attrs.get(
            "_ARRAY_DIMENSIONS", ()
        )
        names = [f"{path.rpartition('/')[0]}/{name}".lstrip("/") for name in own]
    return tuple(names) if len(names) == len(array.shape) else ()


def _variable(opener: Opener, path: str, array: Any) -> Variable | None:
    attributes = {name: array.attrs[name] for name in (*ATTRIBUTES, *_OWN_ATTRIBUTES) if name in array.attrs}
    is_matlab, is_complex = "MATLAB_class" in attributes, array.dtype.names == ("real", "imag")
    if is_matlab and (
        as_text(attributes["MATLAB_class"]) not in NUMERIC_CLASSES or "MATLAB_empty" in attributes
    ):
        return None
    if "not a netCDF variable" in as_text(attributes.get("NAME")) or (array.dtype.names and not is_complex):
        return None
    # xarray keeps its fill value there in Zarr 2. Zero is only Zarr's default.
    if "_ARRAY_DIMENSIONS" in attributes and getattr(array, "fill_value", None):
        attributes["_FillValue"] = array.fill_value
    step = -1 if is_matlab else 1

    @contextlib.contextmanager
    def opened() -> Iterator[Reader]:
        with opener() as root:
            node = root[path] if path else root
            yield lambda window: values_of(node, window[::step]).T if is_matlab else values_of(node, window)

    dtype, chunks = np.dtype(complex) if is_complex else array.dtype, array.chunks and array.chunks[::step]
    stored = Stored(array.shape[::step], dtype, opened, chunks, is_matlab, path or "an array")
    return Variable(stored, attributes, _dimensions(path, array))


def _names(root: Any, *paths: str) -> Axis | None:
    """From the first of the paths that exists. An AnnData table gives its index."""
    node = next((root[path] for path in paths if path in root), None)
    if node is not None and hasattr(node, "keys"):
        node = node.get(as_text(node.attrs.get("_index", "_index")))
        node = node.get("values") if hasattr(node, "keys") else node
    if node is None:
        return None
    values = np.asarray(node[:])
    return Axis.of_values(values[values.dtype.names[0]] if values.dtype.names else values)


def _single_cell_axes(opener: Opener, name: str) -> Axes:
    with opener() as root:
        if name and f"{name}/barcodes" in root:
            return _names(root, f"{name}/features/name", f"{name}/gene_names"), _names(
                root, f"{name}/barcodes"
            )
        columns = {"X": "var", "layers": "var", "raw": "raw/var", "obsp": "obs"}.get(
            name.partition("/")[0], "none"
        )
        return (
            (_names(root, "obs"), _names(root, columns))
            if name and not name.startswith("var")
            else (None, None)
        )


def _refuse_unwritten(path: Path, name: str, claimed: int) -> None:
    if claimed > max(_QUICKLY_READ, _BEST_COMPRESSION * stored_bytes(path)):
        raise MemoryError(
            f"{name or 'its array'} claims {format_bytes(claimed)}, but the whole file has "
            f"{format_bytes(stored_bytes(path))}: its values were never written, or it is damaged; save it again"
        )


def _container_source(path: Path, opener: Opener, options: Options) -> Source:
    with opener() as root:
        nodes = dict(_walk(root))
        sparse = {name: node for name, node in nodes.items() if not hasattr(node, "dtype")}
        described = (
            (name, _variable(opener, name, node)) for name, node in nodes.items() if name not in sparse
        )
        variables = {name: variable for name, variable in described if variable}
        shapes = {
            name: node.shape if name in sparse else variables[name].stored.shape
            for name, node in nodes.items()
            if name in sparse or (name in variables and variables[name].stored.dtype.kind in "biufc")
        }
        if options.key is None and "X" in shapes and "obs" in root and "var" in root:
            note("took X, the main matrix of an AnnData file; --key (key=) chooses another")
            name = "X"
        else:
            name = choose_variable(shapes, variables, options)
        check_array(shape := shapes[name], np.dtype(float))
        if name in sparse:
            _refuse_unwritten(path, name, 4 * shape[sparse[name].by_columns])
        elif not (getattr(nodes[name], "is_virtual", False) or getattr(nodes[name], "external", None)):
            _refuse_unwritten(path, name, math.prod(shape) * variables[name].stored.dtype.itemsize)

    def parts() -> Iterator[Part]:
        with opener() as root:
            yield from sparse_parts(root[name] if name else root, sparse[name])

    if name not in sparse:
        result = variable_source(name, variables, options.keep_axis)
    elif options.keep_axis:
        raise FileError(
            "holds a sparse matrix, to which --keep-axis (keep_axis=) does not apply; leave it out"
        )
    elif 0 in shape:
        result = in_memory(np.zeros(shape))
    else:
        result = Source(
            (shape[0], shape[1]), "columns" if sparse[name].by_columns else "rows", parts, sparse=True
        )
    if len(shape) == 2 and not options.keep_axis and (name in sparse or not variables[name].dimensions):
        result.axes = partial(_single_cell_axes, opener, name)
    return result


def read_hdf5(path: Path, options: Options) -> Source:
    h5py = require("h5py", "hdf5", "this file")

    @contextlib.contextmanager
    def opener() -> Iterator[Any]:
        with open_bytes(path) as (stream, file), h5py.File(path if stream is file else stream, "r") as root:
            yield root

    return _container_source(path, opener, options)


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

    return _container_source(path, opener, options)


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
