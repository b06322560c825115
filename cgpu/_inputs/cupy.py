"""CuPy's dense arrays, and those that offer only the CUDA array interface, as numba's do."""

from __future__ import annotations

from typing import Any

from cgpu._base.optional import is_instance
from cgpu.backends import _cuda

from .common import Adapted, dense


def accepts(X: Any) -> bool:
    if is_instance(X, "cupy", "ndarray"):
        return True
    return not hasattr(X, "__dlpack_device__") and hasattr(X, "__cuda_array_interface__")


def convert(X: Any, name: str) -> Adapted:
    return dense(X if is_instance(X, "cupy", "ndarray") else _cuda.view_of(X), name)
