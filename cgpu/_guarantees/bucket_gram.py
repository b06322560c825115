"""UᵀSᵀSU for U = X @ whitening, in float64 and in bounded memory, however many buckets S has."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cgpu._base.generator import Hashing
from cgpu._base.matrix import Sparse, spans, to_host
from cgpu._base.types import Array
from cgpu._operators import Sketch
from cgpu._passes import Home, Part, Pass, derived
from cgpu._passes.basis import gram_of
from cgpu._passes.products import sketch, times
from cgpu._passes.rows import block_height, dense_rows, without_empty_rows


def _crowded_buckets(X: Home, S: Hashing) -> np.ndarray:
    """Return the buckets that two or more rows share, in order. Empty rows may count."""

    def step(part: Part) -> list[np.ndarray]:
        used = without_empty_rows(part.matrix)[1]
        return [part.top + (np.arange(part.matrix.shape[0]) if used is None else to_host(used).astype(np.int64))]

    rows = np.concatenate(X.run(Pass(step, needs="rows"))) if X.sparse else np.arange(X.shape[0])
    buckets = np.sort(np.concatenate([S.entries(rows, layer)[0] for layer in range(S.layers)]))
    return np.unique(buckets[1:][buckets[1:] == buckets[:-1]])


def _hashed_rows(part: Part, S: Hashing) -> Iterator[tuple[Array, np.ndarray, np.ndarray]]:
    """Return blocks of rows, each with its buckets and its entries of S, both of shape (layers, rows)."""
    matrix, used = without_empty_rows(part.matrix)
    for span, block in dense_rows(part, matrix):
        rows = np.arange(span.start, span.stop) if used is None else to_host(used[span]).astype(np.int64)
        buckets, signs = zip(*(S.entries(part.top + rows, layer) for layer in range(S.layers)), strict=True)
        yield block, np.array(buckets), np.array(signs)


def _of_lone_rows(X: Home, S: Hashing, whitening: np.ndarray, crowded: np.ndarray) -> np.ndarray:
    def step(part: Part) -> np.ndarray:
        M, table = np.zeros((whitening.shape[1],) * 2), part.put(whitening)
        for block, buckets, signs in _hashed_rows(part, S):
            is_lone = np.append(crowded, -1)[np.searchsorted(crowded, buckets)] != buckets
            U = block @ table * part.put(np.linalg.norm(signs * is_lone, axis=0))[:, None]
            M += to_host(U.T @ U)
        return M

    return X.run(Pass(step, needs="rows"))


def _of_buckets(X: Home, S: Hashing, whitening: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    def step(part: Part) -> np.ndarray:
        sums = np.zeros((len(wanted), part.matrix.shape[1]))
        for block, buckets, signs in _hashed_rows(part, S):
            slots = np.searchsorted(wanted, buckets)
            if (chosen := np.append(wanted, -1)[slots] == buckets).any():
                used, places = np.unique(slots[chosen], return_inverse=True)
                values, rows, columns = map(part.put, (signs[chosen], np.nonzero(chosen)[1].copy(), places))
                selector = Sparse("coo", (len(block), len(used)), values, rows, columns)
                sums[used] += to_host(part.backend.multiply(selector, block))
        return sums

    SU = X.run(Pass(step, needs="rows")) @ whitening
    return SU.T @ SU


def bucket_gram(X: Home, S: Sketch, whitening: np.ndarray) -> np.ndarray:
    height, hashing = 4 * block_height(max(X.shape[1], 8)), S._recipe
    if S.shape[0] <= height:
        return gram_of(derived(X, times(derived(X, sketch(X, S, precise=True)), whitening)))
    # A row that has a bucket to itself adds its own square. Only the other buckets need sums, a batch to a pass.
    assert isinstance(hashing, Hashing)
    crowded = _crowded_buckets(X, hashing)
    batches = (_of_buckets(X, hashing, whitening, crowded[slice(*span)]) for span in spans(len(crowded), height))
    return sum(batches, _of_lone_rows(X, hashing, whitening, crowded))
