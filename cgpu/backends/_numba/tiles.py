"""Blocks of an operator's own entries: columns of G, signed, and added up where S has several layers."""

from __future__ import annotations

import numpy as np

from ..._base.generator import Hashing, Projection
from ..._base.matrix import spans
from .buffers import aligned_zeros
from .chunks import Chunk
from .generator import hashed, normal_tile
from .lanes import WIDE_BYTES
from .lookup import Lookup

_MOST_TERMS = 2**17  # columns of G that are held at once


def _terms(S: Hashing, columns: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The buckets and the entries of some columns of S, column after column."""
    buckets, entries = (np.empty((len(columns), S.layers), kind) for kind in (np.int64, dtype))
    weights = np.full(len(columns), S.weight, dtype)
    for layer in range(S.layers):
        buckets[:, layer], entries[:, layer] = hashed(S, columns, weights, layer)
    buckets += [S.layer(layer)[1] for layer in range(S.layers)]
    return buckets.ravel(), entries.ravel()


def _add_layers(T: Projection, S: Hashing, columns: np.ndarray, top: int, out: np.ndarray) -> None:
    shared = S.buckets <= min(_MOST_TERMS, len(columns) * S.layers)
    width = WIDE_BYTES // out.itemsize
    for start, stop in spans(len(columns), (16 if shared else 1) * _MOST_TERMS // S.layers):
        buckets, entries = _terms(S, columns[start:stop], out.dtype)
        needed, slots = (np.arange(S.buckets), buckets) if shared else (buckets, np.arange(len(buckets)))
        terms = Chunk(slots, entries, np.arange(stop - start + 1) * S.layers, start)
        buffer = aligned_zeros((len(needed) * width,), out.dtype)
        for low, high in spans(out.shape[1], width):
            tile = normal_tile(T, needed, top + low, top + high, buffer)
            terms.add(Lookup.of(tile), len(needed), (low, high), out)


def operator_tile(
    T: Projection, columns: range | np.ndarray, top: int, bottom: int, buffer: np.ndarray
) -> np.ndarray:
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
