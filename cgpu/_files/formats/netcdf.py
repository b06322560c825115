"""NetCDF 3. SciPy reads its two usual forms, and netCDF4 the one with 64-bit data. NetCDF 4 is HDF5."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cgpu._base.optional import require
from cgpu._files.account import Account, described
from cgpu._files.arrays import StoredArray, Window
from cgpu._files.source import FileError, Options, Source, in_memory
from cgpu._files.streams import open_bytes, read_start

from .conventions import Variable, choose_variable, variable_source
from .netcdf_extent import end_of_values

_PADDING = 3  # bytes


def _with_root(path: Path, use: Callable[[Any], Any]) -> Any:
    """The file is open only meanwhile, as the pages of a lasting memory map would count as the process's own."""
    import scipy.io

    with open_bytes(path) as (stream, file):
        if read_start(path, 4) != b"CDF\5":
            # After a fault, its traceback keeps views of the map, of which SciPy would warn.
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                try:
                    with scipy.io.netcdf_file(stream, mmap=stream is file) as root:
                        return use(root)
                except (TypeError, OverflowError, ValueError, IndexError, KeyError, SyntaxError) as error:
                    reason = str(error)
            if "larger dtype" not in reason:  # SciPy pads a lone record variable, which the format does not
                raise ValueError(reason)
    library = require("netCDF4", "netcdf", "this file")
    with (
        open_bytes(path) as (stream, file),
        library.Dataset(path, memory=None if stream is file else stream.read()) as root,
    ):
        root.set_auto_maskandscale(False)
        return use(root)


def _read(path: Path, name: str, window: Window) -> np.ndarray:
    values = _with_root(path, lambda root: np.array(root.variables[name][window]))
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _attributes(found: Any) -> dict[str, Any]:
    if type(found).__module__.startswith("scipy"):
        return dict(found._attributes)
    return {name: found.getncattr(name) for name in found.ncattrs()}


def _described(path: Path, name: str, found: Any) -> Variable:
    dtype = (found.data.dtype if type(found).__module__.startswith("scipy") else found.dtype).newbyteorder("=")
    stored = StoredArray(found.shape, dtype, lambda: contextlib.nullcontext(partial(_read, path, name)), name=name)
    return Variable(stored, _attributes(found), found.dimensions)


def _check_length(path: Path, account: Account) -> None:
    with open_bytes(path) as (stream, _):
        end, length = end_of_values(stream), stream.seek(0, os.SEEK_END)
    if end and length < end:
        raise FileError(f"has {length} bytes, but its variables need {end}; it is cut off, so save or fetch it again")
    if end and length - end > _PADDING:
        account.enter(
            f"left out {length - end} bytes after the last value; they may be records that the header does not count"
        )


def read_netcdf(path: Path, options: Options, account: Account) -> Source:
    _check_length(path, account)
    variables, own = _with_root(
        path,
        lambda root: (
            {name: _described(path, name, found) for name, found in root.variables.items()},
            _attributes(root),
        ),
    )
    arrays = {name: each.stored for name, each in variables.items()}
    members = {name: described(array.shape, array.dtype) for name, array in arrays.items()}
    shapes = {name: array.shape for name, array in arrays.items() if array.shape and array.dtype.kind in "iuf"}
    name = choose_variable(shapes, variables, members, options, account)
    account.take_fields("the file", own, (), routine=True)
    result = variable_source(name, variables, options.keep_axis, account)
    with open_bytes(path) as (stream, file):
        return result if stream is file else replace(in_memory(result.load()), axes=result.axes)
