"""xarray's arrays, whatever holds their numbers."""

from __future__ import annotations

from typing import Any

from cgpu._base.optional import is_instance

from .common import Adapted, Names, NotNumeric, contents
from .stored import by_windows


def accepts(X: Any) -> bool:
    return is_instance(X, "xarray", "DataArray", "Variable", "Dataset")


def convert(X: Any, name: str) -> Adapted:
    if is_instance(X, "xarray", "Dataset"):
        raise NotNumeric(f"{name} is an xarray Dataset; choose one of its variables, {list(X.data_vars)[:20]}")
    variable = getattr(X, "variable", X)
    # The data of a variable that is still in its file would be read whole, and kept.
    is_wrapped = type(getattr(variable, "_data", None)).__module__.startswith("xarray")
    if is_wrapped and not getattr(variable, "_in_memory", True):
        chunks = variable.encoding.get("preferred_chunks", {})
        return by_windows(variable, [chunks.get(axis, 1) for axis in variable.dims], name)
    return contents(variable.data, name)


def _spelt(label: Any) -> str:
    """A coordinate has the same name in float32 as in float64."""
    if isinstance(label, tuple):
        return " ".join(map(_spelt, label))
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def names(X: Any) -> Names | None:
    if not (is_instance(X, "xarray", "DataArray") and X.ndim == 2):
        return None
    rows, columns = (X.indexes.get(dimension) for dimension in X.dims)
    if columns is None:
        return Names(lambda: rows, None)
    labels = list(map(_spelt, columns))
    return Names(lambda: rows, labels if len(set(labels)) == len(labels) else list(map(str, columns)))
