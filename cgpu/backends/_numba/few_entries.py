"""A sparse product too small for threads or tiles, where each line of Python counts."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.faults import MalformedSparse
from ..._base.generator import Projection
from ..._base.matrix import Sparse
from .chunks import Chunk
from .generator import hashed
from .jit import kernel, u64
from .tables import Source, draw_table

_SHORTEST_RUNS = 8  # entries to a column, for its sum to be worth keeping in registers


def work(T: Projection, X: Sparse) -> int:
    """In multiply-adds, with those that staging an entry is worth."""
    return len(X.values) * (T.rows + 32) * T.layers


@kernel
def _spell_out(indices: Any, compressed: bool, extent: int, out: Any) -> bool:
    """Each entry's place along an axis, from indices or pointers. False if they are not valid."""
    if not compressed:
        valid = True
        for k in range(len(out)):
            out[k] = indices[k]
            valid &= u64(out[k]) < u64(extent)
        return valid
    if indices[0] != 0 or indices[u64(extent)] != len(out):
        return False
    for owner in range(extent):
        start, stop = indices[u64(owner)], indices[u64(owner + 1)]
        if not start <= stop <= len(out):
            return False
        for k in range(start, stop):
            out[u64(k)] = owner
    return True


def project_few(T: Projection, X: Sparse) -> np.ndarray:
    (n, d), dtype = X.shape, X.dtype
    slots, columns = np.empty((2, len(X.values)), np.int64)
    if not (
        _spell_out(X.rows, X.layout == "csr", n, slots)
        and _spell_out(X.columns, X.layout == "csc", d, columns)
    ):
        raise MalformedSparse
    source, weights = Source(T, X), X.values.astype(dtype, copy=False)
    if source.hashing:
        slots, weights = hashed(source.hashing, slots, weights, scale=source.scale)
    else:
        weights = weights * source.scale
    if (table := source.cached(len(slots))) is None:
        needed, slots = np.unique(slots, return_inverse=True)
        table = draw_table(source.recipe, needed.astype(np.int64), source.dtype)
    out = np.zeros((d, T.rows), dtype)
    by_runs = X.layout == "csc" and len(slots) >= _SHORTEST_RUNS * d
    Chunk(slots, weights, X.columns if by_runs else columns, 0 if by_runs else None).add(
        table, (0, T.rows), out
    )
    return out
