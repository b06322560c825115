"""Chooses a backend. Only this package knows numba or CuPy, and it imports them on first use."""

from __future__ import annotations

import importlib
import os
from typing import Any

from ._matrix import Matrix
from ._protocol import Backend

__all__ = ["available_backends"]

_CLASSES = {"numpy": "NumpyBackend", "numba": "NumbaBackend"}
NAMES = tuple(_CLASSES)

_loaded: dict[str, Any] = {}


def _load(name: str) -> Any:
    """The backend's class, or the reason why there is none."""
    if name not in _loaded:
        try:
            _loaded[name] = getattr(importlib.import_module(f"._{name}", __name__), _CLASSES[name])
        except (ImportError, OSError) as error:
            _loaded[name] = f"{' '.join(str(error).split())}; install it with 'pip install {name}'"
    return _loaded[name]


def why_unavailable(name: str) -> str | None:
    loaded = _load(name)
    return loaded if isinstance(loaded, str) else None


def available_backends() -> list[str]:
    """The names of the backends that work on this machine.

    Examples
    --------
    >>> "numpy" in available_backends()
    True
    """
    return [name for name in NAMES if why_unavailable(name) is None]


def choose_backend(name: str | None, X: Matrix, deterministic: bool = False) -> Backend:
    """The named backend, else that of CGPU_BACKEND, else the fastest one where X lives."""
    origin = "backend"
    if name is None:
        name, origin = os.environ.get("CGPU_BACKEND") or None, "CGPU_BACKEND"
    if name is None:
        name = "numpy" if why_unavailable("numba") else "numba"
    if name not in NAMES:
        raise ValueError(f"{origin} must be one of {', '.join(map(repr, NAMES))}, not {name!r}")
    if reason := why_unavailable(name):
        raise RuntimeError(f"the {name} backend is unavailable: {reason}")
    return _load(name)(deterministic)
