"""MATLAB .mat files up to version 7. Version 7.3 is HDF5."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .._base.memory import require_memory
from .numpy_formats import checked_sparse
from .source import FileError, Options, Source, check_array, choose_key, in_memory
from .streams import open_bytes

NUMERIC_CLASSES = {
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
}


def read_matlab(path: Path, options: Options) -> Source:
    import scipy.io

    try:
        with open_bytes(path) as (stream, _):
            variables = {
                name: (shape, kind)
                for name, shape, kind in scipy.io.whosmat(stream)
                if kind in NUMERIC_CLASSES
            }
        key = choose_key({name: shape for name, (shape, _) in variables.items()}, options.key)
        shape, kind = variables[key]
        check_array(shape, np.dtype(float))
        if kind not in ("sparse", "logical"):  # a sparse logical matrix is listed as logical
            require_memory(
                shape, np.dtype(kind), f"the variable {key}", "save it with -v7.3, which can be streamed"
            )
        with open_bytes(path) as (stream, _):
            X = scipy.io.loadmat(stream, variable_names=[key], spmatrix=False)[key]
    except (scipy.io.matlab.MatReadError, TypeError, OverflowError) as error:
        raise FileError(f"is cut off or damaged ({error}); save or fetch it again") from error
    return in_memory(checked_sparse(X) if sp.issparse(X) else X)
