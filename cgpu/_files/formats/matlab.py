"""MATLAB .mat files up to version 7. Version 7.3 is HDF5."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.memory import require_memory
from cgpu._files.account import Account, described
from cgpu._files.arrays import kept_axis, loaded_source
from cgpu._files.axes import Axes, matched
from cgpu._files.source import FileError, Options, Source, check_array, choose_key, in_memory
from cgpu._files.streams import open_bytes

from .numpy import checked_sparse

NUMERIC_CLASSES = {
    "double",
    "single",
    "logical",
    "sparse",
    *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
}
_WORKSPACE: tuple[str, tuple[int, ...], str] = (
    "MATLAB's store of objects, such as tables and strings",
    (),
    "workspace",
)
_BEST_COMPRESSION = 1100  # of zlib


def _read(path: Path, names: list[str]) -> dict[str, Any]:
    import scipy.io

    with open_bytes(path) as (stream, _):
        found = scipy.io.loadmat(stream, variable_names=names, spmatrix=False) if names else {}
    return {name: found[name] for name in names}


def _is_object(value: Any) -> bool:
    """A table, a string or a function handle. Its fields only point into the workspace."""
    return type(value).__name__ in ("MatlabOpaque", "MatlabFunction")


def _variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each. `whosmat` fails at an object, which has no shape."""
    from scipy.io.matlab import loadmat, whosmat

    with open_bytes(path) as (stream, _):
        try:
            return whosmat(stream)
        except TypeError:
            stream.seek(0)
        with warnings.catch_warnings(action="ignore"):  # that several objects have the name None
            loaded = loadmat(stream, spmatrix=False)
    classes = {"V": "struct", "O": "cell", "U": "char"}
    return [
        ("an object", (), "opaque")
        if _is_object(value)
        else (name, value.shape, classes.get(value.dtype.kind, "sparse" if sp.issparse(value) else "double"))
        for name, value in loaded.items()
        if hasattr(value, "dtype")
    ]


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The value, or all that a struct holds, however deeply."""
    if isinstance(value, np.ndarray) and value.dtype.names and not _is_object(value):
        for place, record in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                yield from _fields(f"{name}{f'({place})' * (value.size > 1)}.{field}", record[field])
    elif hasattr(value, "dtype"):
        yield name, value


def _as_names(value: Any) -> list[str] | None:
    """The names in a cell array of strings, or in a matrix of characters."""
    if sp.issparse(value) or value.dtype.kind not in "OU":
        return None
    cells = [np.ravel(cell) for cell in value.ravel()]
    return ["".join(cell).strip() for cell in cells] if all(cell.dtype.kind == "U" for cell in cells) else None


def _source(path: Path, options: Options, account: Account) -> Source:
    with open_bytes(path) as (stream, file):
        layers = 1 + (stream is not file)
    variables = [_WORKSPACE if each[0] == "__function_workspace__" else each for each in _variables(path)]
    for name, shape, kind in variables:
        if kind not in ("sparse", "logical") and math.prod(shape) > path.stat().st_size * _BEST_COMPRESSION**layers:
            raise FileError(f"claims the shape {shape} for {name}, more than it can hold; it is cut off or damaged")
    kinds = {name: kind for name, _, kind in variables}
    shapes = {name: shape for name, shape, kind in variables if kind in NUMERIC_CLASSES}
    members = {name: described(shape, kind) for name, shape, kind in variables}
    if len({name for name, shape, _ in variables if shape}) < sum(bool(shape) for _, shape, _ in variables):
        account.enter("several variables have the same name, and the first of them counts")
    inside: dict[str, Any] = {}
    if options.key not in shapes and (options.key or not any(min(shape) > 1 for shape in shapes.values())):
        structs = _read(path, [name for name in kinds if kinds[name] == "struct"])
        inside = dict(field for struct in structs.items() for field in _fields(*struct))
        members = {name: kind for name, kind in members.items() if name not in structs}
        members |= {
            name: described(value.shape, "object" if _is_object(value) else value.dtype)
            for name, value in inside.items()
        }
        numeric = {name: value.shape for name, value in inside.items() if value.dtype.kind in "biufc"}
        has_vector = any(max(shape) > 1 for shape in shapes.values())
        shapes |= {name: shape for name, shape in numeric.items() if options.key or min(shape) > 1 or not has_vector}
    key = choose_key(shapes, members, options, account, [name for name, shape in shapes.items() if max(shape) <= 1])
    check_array(shapes[key], np.dtype(float))
    if kinds.get(key, "sparse") not in ("sparse", "logical"):  # a sparse logical matrix is listed as logical
        require_memory(shapes[key], np.dtype(kinds[key]), f"the variable {key}", "save it with -v7.3, which streams")
    X = inside[key] if key in inside else _read(path, [key])[key]
    if sp.issparse(X):
        X = checked_sparse(X)
        result = in_memory(X.T if kept_axis(X.shape, key, options.keep_axis) else X)
    else:
        result = loaded_source(X, options.keep_axis, key)

    def axes() -> Axes:
        texts = inside | _read(path, [name for name in kinds if kinds[name] in ("cell", "char")])
        lists = {name: names for name, value in texts.items() if (names := _as_names(value))}
        return matched(result.load().shape, lists)

    return replace(result, axes=axes) if X.ndim == 2 else result


def read_matlab(path: Path, options: Options, account: Account) -> Source:
    import scipy.io

    try:
        return _source(path, options, account)
    except (scipy.io.matlab.MatReadError, TypeError, OverflowError) as error:
        raise FileError(f"is cut off or damaged ({error}); save or fetch it again") from error
