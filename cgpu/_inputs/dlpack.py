"""Arrays of any library that speaks DLPack, such as JAX."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu.backends import _cuda

from . import sequences

_CUDA = (2, 13)  # device memory and managed memory


def accepts(X: Any) -> bool:
    return hasattr(X, "__dlpack_device__")


def convert(X: Any, name: str) -> Any:
    if X.__dlpack_device__()[0] in _CUDA:
        return _cuda.view_of(X)
    return sequences.convert(X, name) if hasattr(X, "__array__") else np.from_dlpack(X)
