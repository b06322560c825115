"""NetCDF 3. SciPy reads its two usual forms, and netCDF4 the one with 64-bit data. NetCDF 4 is HDF5."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base.optional import require
from .arrays import Stored, Window
from .conventions import Variable, choose_variable, variable_source
from .source import FileError, Options, Source, in_memory
from .streams import open_bytes, read_start


def _with_variables(path: Path, use: Callable[[dict[str, Any]], Any]) -> Any:
    """The file is open only meanwhile, as the pages of a lasting memory map would count as the process's own."""
    import scipy.io

    with open_bytes(path) as (stream, file):
        if read_start(path, 4) == b"CDF\5":
            library = require("netCDF4", "netcdf", "this file")
            with library.Dataset(path, memory=None if stream is file else stream.read()) as root:
                root.set_auto_maskandscale(False)
                return use(root.variables)
        # After a fault, its traceback keeps views of the map, of which SciPy would warn.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            try:
                with scipy.io.netcdf_file(stream, mmap=stream is file) as root:
                    return use(root.variables)
            except (TypeError, OverflowError, ValueError, IndexError, KeyError, SyntaxError) as error:
                reason = str(error)
        raise ValueError(reason)


def _read(path: Path, name: str, window: Window) -> np.ndarray:
    values = _with_variables(path, lambda variables: np.array(variables[name][window]))
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _described(path: Path, name: str, found: Any) -> Variable:
    is_scipy = hasattr(found, "typecode")
    attributes = found._attributes if is_scipy else {each: found.getncattr(each) for each in found.ncattrs()}
    dtype = (found.data.dtype if is_scipy else found.dtype).newbyteorder("=")
    stored = Stored(found.shape, dtype, lambda: contextlib.nullcontext(partial(_read, path, name)), name=name)
    return Variable(stored, dict(attributes), found.dimensions)


def read_netcdf(path: Path, options: Options) -> Source:
    variables = _with_variables(
        path, lambda found: {name: _described(path, name, found[name]) for name in found}
    )
    arrays = {name: each.stored for name, each in variables.items() if each.stored.shape}
    with open_bytes(path) as (stream, file):
        claimed = sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays.values())
        if stream is file and claimed > path.stat().st_size:  # the netCDF library would read zeros there
            raise FileError("is shorter than its variables; it is cut off, so save or fetch it again")
    shapes = {name: array.shape for name, array in arrays.items() if array.dtype.kind in "iuf"}
    result = variable_source(choose_variable(shapes, variables, options), variables, options.keep_axis)
    return result if stream is file else replace(in_memory(result.load()), axes=result.axes)
