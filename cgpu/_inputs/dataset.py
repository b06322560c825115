"""What `cgpu.read` gives: a matrix with its names."""

from __future__ import annotations

from typing import Any

from cgpu._base.optional import is_instance

from .common import Names


def accepts(X: Any) -> bool:
    return is_instance(X, "cgpu", "Dataset")


def convert(X: Any, name: str) -> Any:
    return X.X


def names(X: Any) -> Names:
    return Names(lambda: X.row_names, X.column_names)
