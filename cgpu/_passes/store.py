"""Arrays that stay with a part of X from one pass to the next: on its device, or on its Dask worker."""

from __future__ import annotations

import functools
import secrets
from typing import Any

import numpy as np

from cgpu._base.chunked import Graph
from cgpu._base.matrix import on_host

from .home import Home, Part
from .spill import is_spilled, restore

_STORES: dict[str, dict[tuple[int, int], dict[Any, Any]]] = {}


def _drop(token: str) -> None:
    _STORES.pop(token, None)


class PartStore:
    """It pickles as a name, under which each process has its own entries. They last until the work on X ends.

    An entry can be missing or outdated, as when a part moves to another worker. A pass must then rebuild it.
    """

    def __init__(self, X: Home) -> None:
        self._token = secrets.token_hex(8)
        X.resources.callback(X.in_every_process, functools.partial(_drop, self._token))

    def of(self, part: Part) -> dict[Any, Any]:
        """The entries of a part that has whole rows."""
        entries = _STORES.setdefault(self._token, {}).setdefault((part.top, part.matrix.shape[0]), {})
        restore(entries, np.asarray if on_host(part.matrix) else part.backend.xp.asarray)
        if part.uploads and part.uploads.spill:
            part.uploads.spill.watch(entries)
        return entries

    def all_here(self, X: Home) -> list[dict[Any, Any]]:
        """The entries of all parts, in order, if they are at hand here for each row once. Otherwise none."""
        parts = sorted(_STORES.get(self._token, {}).items())
        ends = [0, *(top + height for (top, height), _ in parts)]
        is_whole = ends == [*(top for (top, _), _ in parts), X.shape[0]]
        is_at_hand = not isinstance(X.matrix, Graph) and not any(is_spilled(entries) for _, entries in parts)
        return [entries for _, entries in parts] if is_whole and is_at_hand else []
