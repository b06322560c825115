"""xarray's arrays, whatever holds their numbers."""

from __future__ import annotations

from typing import Any

from cgpu._base.optional import is_instance

from .common import Adapted, NotNumeric, contents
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
