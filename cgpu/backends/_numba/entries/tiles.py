"""Blocks of an operator's own entries: columns of G, signed, and added up where S has several layers."""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import spans
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import aligned_zeros
from cgpu.backends._numba.runtime.jit import kernel, u64
from cgpu.backends._numba.simd.lanes import WIDE_BYTES, lane_count, load, multiply_add, store, wide_zeros
from cgpu.backends._numba.simd.unrolled import add_cached_row

from .generator import hashed, normal_tile


def _terms(S: Hashing, columns: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The buckets and the entries of some columns of S, column after column."""
    buckets, entries = (np.empty((len(columns), S.layers), kind) for kind in (np.int64, dtype))
    weights = np.full(len(columns), S.weight, dtype)
    for layer in range(S.layers):
        buckets[:, layer], entries[:, layer] = hashed(S, columns, weights, layer)
    buckets += [S.layer(layer)[1] for layer in range(S.layers)]
    return buckets.ravel(), entries.ravel()


@kernel
def _sum_terms(slots: Any, entries: Any, layers: int, tile: Any, width: int, out: Any, pitch: int) -> None:
    """Add to each row of `out` its `layers` rows of the tile. A full strip is summed in registers."""
    like = wide_zeros(out)
    for row in range(len(slots) // layers):
        total = like
        for k in range(row * layers, (row + 1) * layers):
            if width == lane_count(like):
                total = multiply_add(entries[u64(k)], load(tile, slots[u64(k)] * width, like), total)
            else:
                add_cached_row(out, row * pitch, entries[u64(k)], tile, slots[u64(k)] * width, width)
        if width == lane_count(like):
            store(out, row * pitch, total)


def _add_layers(T: Projection, S: Hashing, columns: np.ndarray, top: int, out: np.ndarray) -> None:
    shared = S.buckets <= min(tuning.MOST_TERMS, len(columns) * S.layers)
    width = WIDE_BYTES // out.itemsize
    for start, stop in spans(len(columns), (16 if shared else 1) * tuning.MOST_TERMS // S.layers):
        buckets, entries = _terms(S, columns[start:stop], out.dtype)
        needed, slots = (np.arange(S.buckets), buckets) if shared else (buckets, np.arange(len(buckets)))
        buffer = aligned_zeros((len(needed) * width,), out.dtype)
        for low, high in spans(out.shape[1], width):
            tile = normal_tile(T, needed, top + low, top + high, buffer)
            sums = out.ravel()[start * out.shape[1] + low :], out.shape[1]
            _sum_terms(slots, entries, S.layers, tile.ravel(), high - low, *sums)


def operator_tile(T: Projection, columns: range | np.ndarray, top: int, bottom: int, buffer: np.ndarray) -> np.ndarray:
    """`T[top:bottom, columns].T`, in the flat `buffer`, whose rows are padded to an even width."""
    columns = np.arange(columns.start, columns.stop) if isinstance(columns, range) else columns
    S, width = T.hashing, bottom - top
    if not S:
        tile = normal_tile(T, columns, top, bottom, buffer)
    elif S.layers == 1:
        buckets, signs = hashed(S, columns, np.ones(len(columns), buffer.dtype))
        tile = normal_tile(T, buckets.astype(np.int64), top, bottom, buffer)
        tile *= signs[:, None]
    else:
        tile = buffer[: len(columns) * (width + width % 2)].reshape(len(columns), -1)
        tile.fill(0)
        _add_layers(T, S, columns, top, tile)
    return tile[:, :width]
