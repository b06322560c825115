"""NumPy arrays, with their subclasses: masked arrays, matrices and memory maps."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .common import Adapted, NotNumeric, dense


def accepts(X: Any) -> bool:
    return isinstance(X, np.ndarray)


def refuse_masked(X: Any, name: str) -> None:
    if isinstance(X, np.ma.MaskedArray) and not X.dtype.names and np.ma.is_masked(X):
        first = tuple(map(int, np.unravel_index(np.ma.getmaskarray(X).argmax(), X.shape)))
        raise ValueError(f"{name} has masked values, the first at {first}; choose theirs with {name}.filled()")


def _describe(value: Any) -> str:
    if isinstance(value, str | bytes):
        return f"the text {value!r}"
    if value is np.ma.masked:
        return "a masked value"
    try:
        float(value)
    except (TypeError, ValueError) as error:  # scikit-learn's checks look for Python's own words
        return f"{value!r:.60} ({error})"
    return f"{value!r:.60}"


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    dtype: type = np.float64
    for where, value in np.ndenumerate(array):
        # NumPy counts its durations among the integers.
        if not isinstance(value, numbers.Number | np.bool_) or isinstance(value, np.timedelta64):
            raise NotNumeric(f"{name} must hold numbers, but has {_describe(value)} at {where}; remove or convert it")
        if isinstance(value, complex | np.complexfloating):
            dtype = np.complex128
    return array.astype(dtype)


def convert(X: np.ndarray, name: str) -> Adapted:
    if type(X) is not np.ndarray:
        refuse_masked(X, name)
        X = np.asarray(X)
    return dense(_from_objects(X, name) if X.dtype.kind == "O" else X, name)
