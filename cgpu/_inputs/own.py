"""cgpu's own lazy matrices: a scanned file, and a Kronecker product."""

from __future__ import annotations

from typing import Any

from .common import Adapted, Names


def accepts(X: Any) -> bool:
    return hasattr(type(X), "_as_matrix")


def convert(X: Any, name: str) -> Adapted:
    return Adapted(*X._as_matrix())


def names(X: Any) -> Names | None:
    return Names(lambda: X._names_along(0), X._names_along(1)) if hasattr(X, "_names_along") else None
