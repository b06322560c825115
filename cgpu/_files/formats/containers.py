"""HDF5 and Zarr: trees of arrays. That covers NetCDF 4, AnnData's .h5ad and .zarr, 10x Genomics, and MATLAB 7.3."""

from __future__ import annotations

import contextlib
import json
import math
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cgpu._base.optional import require
from cgpu._files.account import Account, described
from cgpu._files.arrays import StoredArray, WindowReader
from cgpu._files.axes import Axes, Axis, as_text
from cgpu._files.source import FileError, Options, Source, UnreadPiece, check_array, in_memory
from cgpu._files.streams import ZARR_METADATA, members_of, open_bytes, zarr_folder

from .conventions import Variable, choose_variable, variable_source
from .matlab import NUMERIC_CLASSES
from .sparse_groups import Entry, describe_sparse, sparse_parts, values_of
from .storage import check_storage, is_elsewhere, refuse_unwritten

Opener = Callable[[], AbstractContextManager[Any]]

# They say how an array is stored, which is applied.
_STRUCTURAL = re.compile(
    r"MATLAB_\w+|h5sparse_\w+|_Netcdf4\w+|_nczarr\w+|encoding-(type|version)|(DIMENSION|REFERENCE)_LIST|NAME|CLASS"
    r"|_ARRAY_DIMENSIONS|_NCProperties|shape|format"
)
_DEEPEST = 16


def _walk(node: Any, path: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Every array and sparse matrix, and a few words in place of anything else. A group can contain itself."""
    if node is None:
        yield path, "a link to something that is missing"
    elif not hasattr(node, "keys"):
        yield path, node if getattr(node, "shape", None) else "a single value or a type"
    elif entry := describe_sparse(node):
        yield path, entry
        rest = sorted(set(node.keys()) - {*entry.members, "shape", "barcodes", "features"})
        yield from ((f"{path}/{name}".lstrip("/"), "beside the sparse matrix") for name in rest)
    elif len(above) == _DEEPEST or path in ("#refs#", "#subsystem#"):
        yield path, "a group that was not searched"
    elif node not in above:
        for name in sorted(node.keys()):
            yield from _walk(node.get(name), f"{path}/{name}".lstrip("/"), (*above, node))


def _attributes(node: Any) -> dict[str, Any]:
    """The node's attributes, apart from the structural ones."""
    found: dict[str, Any] = {}
    for name in node.attrs:
        try:
            found |= {} if _STRUCTURAL.fullmatch(name) else {name: node.attrs[name]}
        except (OSError, TypeError):  # of a type that h5py does not read
            found[name] = "unreadable"
    return found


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


def _is_bare_dimension(array: Any) -> bool:
    return "not a netCDF variable" in as_text(array.attrs.get("NAME"))


def _described(node: Any) -> str:
    if isinstance(node, str):
        return node
    if isinstance(node, Entry):
        return described(node.shape, "sparse")
    if "MATLAB_class" in node.attrs:
        return described(node.shape[::-1], as_text(node.attrs["MATLAB_class"]))
    return described(node.shape, "records" if node.dtype.names else node.dtype)


def _variable(opener: Opener, path: str, array: Any) -> Variable | None:
    own, attributes = array.attrs, _attributes(array)
    is_matlab, is_complex = "MATLAB_class" in own, array.dtype.names == ("real", "imag")
    if is_matlab and (as_text(own["MATLAB_class"]) not in NUMERIC_CLASSES or "MATLAB_empty" in own):
        return None
    if _is_bare_dimension(array) or (array.dtype.names and not is_complex):
        return None
    # xarray keeps its fill value there in Zarr 2.
    if "_ARRAY_DIMENSIONS" in own and getattr(array, "fill_value", None) is not None:
        attributes.setdefault("_FillValue", array.fill_value)
    step = -1 if is_matlab else 1

    @contextlib.contextmanager
    def opened() -> Iterator[WindowReader]:
        with opener() as root:
            node = root[path] if path else root
            yield lambda window: values_of(node, window[::step]).T if is_matlab else values_of(node, window)

    dtype, chunks = np.dtype(complex) if is_complex else array.dtype, array.chunks and array.chunks[::step]
    stored = StoredArray(array.shape[::step], dtype, opened, chunks, is_matlab, path or "an array")
    return Variable(stored, attributes, _dimensions(path, array))


def _names(root: Any, *paths: str) -> Axis | None:
    """The names at the first of the paths that exists. An AnnData table gives its index."""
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
            return _names(root, f"{name}/features/name", f"{name}/gene_names"), _names(root, f"{name}/barcodes")
        columns = {"X": "var", "layers": "var", "raw": "raw/var", "obsp": "obs"}.get(name.partition("/")[0], "none")
        return (_names(root, "obs"), _names(root, columns)) if name and not name.startswith("var") else (None, None)


def _check_chosen(path: Path, root: Any, name: str, node: Any, account: Account) -> None:
    """Refuse what cannot be read of the chosen array, and enter the attributes of all that holds it."""
    own = root[name] if name else root
    if isinstance(node, Entry):
        refuse_unwritten(path, name, 4 * node.shape[node.by_columns])
        account.take_fields(name or "the matrix", _attributes(own), ())
        for member in filter(own.__contains__, node.members):
            check_storage(path, f"{name}/{member}", own[member], account)
    else:
        if not is_elsewhere(node):
            refuse_unwritten(path, name, math.prod(node.shape) * node.dtype.itemsize)
        check_storage(path, name, node, account)
    while name:
        name = name.rpartition("/")[0]
        account.take_fields(name or "the file", _attributes(root[name] if name else root), (), routine=True)


def _container_source(path: Path, opener: Opener, options: Options, account: Account) -> Source:
    with opener() as root:
        nodes = dict(_walk(root))
        sparse = {name: node for name, node in nodes.items() if isinstance(node, Entry)}
        arrays = {name: node for name, node in nodes.items() if not isinstance(node, str | Entry)}
        variables = {name: found for name, node in arrays.items() if (found := _variable(opener, name, node))}
        members = {
            name: _described(node) for name, node in nodes.items() if not (name in arrays and _is_bare_dimension(node))
        }
        shapes = {
            name: node.shape if name in sparse else variables[name].stored.shape
            for name, node in nodes.items()
            if name in sparse or (name in variables and variables[name].stored.dtype.kind in "biufc")
        }
        if options.key is None and "X" in shapes and "obs" in root and "var" in root:
            account.enter("took X, the main matrix of an AnnData file; --key (key=) chooses another")
            options = replace(options, key="X")
        name = choose_variable(shapes, variables, members, options, account)
        check_array(shape := shapes[name], np.dtype(float))
        _check_chosen(path, root, name, nodes[name], account)
        has_fill_of_zero = (
            name in arrays
            and "_ARRAY_DIMENSIONS" in nodes[name].attrs
            and getattr(nodes[name], "fill_value", None) == 0
        )

    def parts() -> Iterator[UnreadPiece]:
        with opener() as root:
            yield from sparse_parts(root[name] if name else root, sparse[name])

    if name not in sparse:
        result = variable_source(name, variables, options.keep_axis, account)
        if has_fill_of_zero:
            account.enter(f"zeros in {name or 'the array'} were read as NaN, as its fill value is 0 and xarray does so")
            result.was_misread = lambda reading: reading < 2
    elif options.keep_axis:
        raise FileError("holds a sparse matrix, to which --keep-axis (keep_axis=) does not apply; leave it out")
    elif 0 in shape:
        result = in_memory(np.zeros(shape))
    else:
        result = Source((shape[0], shape[1]), "columns" if sparse[name].by_columns else "rows", parts, sparse=True)
    if len(shape) == 2 and not options.keep_axis and (name in sparse or not variables[name].dimensions):
        result.axes = partial(_single_cell_axes, opener, name)
    return result


def read_hdf5(path: Path, options: Options, account: Account) -> Source:
    h5py = require("h5py", "hdf5", "this file")

    @contextlib.contextmanager
    def opener() -> Iterator[Any]:
        with open_bytes(path) as (stream, file), h5py.File(path if stream is file else stream, "r") as root:
            yield root

    return _container_source(path, opener, options, account)


def read_zarr(path: Path, options: Options, account: Account) -> Source:
    zarr = require("zarr", "zarr", "this file")
    _refuse_pickled_chunks(path)
    folder = ""
    if not path.is_dir():
        with zipfile.ZipFile(path) as archive:
            names = members_of(archive)
        folder = zarr_folder(names) or ""
        account.take_members({name: "a file" for name in names if not name.startswith(folder)}, ())

    @contextlib.contextmanager
    def opener() -> Iterator[Any]:
        store = (
            zarr.storage.LocalStore(path, read_only=True) if path.is_dir() else zarr.storage.ZipStore(path, mode="r")
        )
        with contextlib.closing(store), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # such as .DS_Store
            root = zarr.open(store, mode="r", path=folder)
            # The consolidated copy of the metadata goes stale when an array grows.
            yield (
                zarr.open_group(store, mode="r", path=folder, use_consolidated=False) if hasattr(root, "keys") else root
            )

    return _container_source(path, opener, options, account)


def _refuse_pickled_chunks(path: Path) -> None:
    """Zarr would unpickle an array's chunks if its metadata named that codec, whatever the dtype."""
    with contextlib.ExitStack() as stack:
        if path.is_dir():
            walk = os.walk(path, followlinks=True)
            texts = (
                Path(folder, name).read_bytes() for folder, _, names in walk for name in names if name in ZARR_METADATA
            )
        else:
            archive = stack.enter_context(zipfile.ZipFile(path))
            texts = (archive.read(name) for name in archive.namelist() if name.rpartition("/")[2] in ZARR_METADATA)
        for text in texts:
            if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(json.loads(text))):
                raise FileError("holds pickled chunks, which are never loaded; save a numeric array instead")
