"""CuPy's dense arrays."""

from __future__ import annotations

from typing import Any

from .._optional import is_instance
from .common import Adapted, dense


def accepts(X: Any) -> bool:
    return is_instance(X, "cupy", "ndarray")


def convert(X: Any, name: str) -> Adapted:
    return dense(X, name)
