"""The generator of docs/generator.md, written so that LLVM vectorises it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.generator import FIRST_MULTIPLIER, GAMMA, SECOND_MULTIPLIER, Hashing, Projection
from cgpu.backends._numba.runtime.jit import helper, kernel, readonly, u64
from cgpu.backends._numba.simd import box_muller
from cgpu.backends._numba.simd.box_muller import LANES

BATCH_WORDS = 512
_NO_SINGLES, _NO_DOUBLES = np.empty(0, np.float32), np.empty(0, np.float64)


def advanced(key: int, steps: int) -> np.uint64:
    """The key whose word j is the original's word j + steps."""
    return np.uint64((key + steps * int(GAMMA)) % 2**64)


@functools.lru_cache(64)
def layer_key(S: Hashing, layer: int) -> tuple[np.uint64, np.uint64]:
    """One layer's key, with the offset folded in, and its row count."""
    key, _, size = S.layer(layer)
    return advanced(key, S.offset), u64(size)


def layer_table(S: Hashing) -> np.ndarray:
    """Each layer's key (with the offset folded in), first row and row count, flat."""
    layers = map(S.layer, range(S.layers))
    return np.array([(advanced(key, S.offset), first, size) for key, first, size in layers], u64).ravel()


@helper
def _first_round(state: Any) -> Any:
    return (state ^ (state >> u64(30))) * FIRST_MULTIPLIER


@helper
def _second_round(z: Any) -> Any:
    z = (z ^ (z >> u64(27))) * SECOND_MULTIPLIER
    return z ^ (z >> u64(31))


@helper
def word(key: Any, counter: Any) -> Any:
    return _second_round(_first_round(key + GAMMA + u64(counter) * GAMMA))


# Batches go through several short loops. In one long loop, the chain of dependent steps outgrows the
# processor's look-ahead, and takes nearly twice the time.
@helper
def range_words(key: Any, start: int, count: int, bits: Any) -> None:
    state = key + u64(start) * GAMMA
    for k in range(count):
        state += GAMMA
        bits[u64(k)] = _first_round(state)
    for k in range(count):
        bits[u64(k)] = _second_round(u64(bits[u64(k)]))


@helper
def index_words(key: Any, indices: Any, bits: Any) -> None:
    for k in range(len(indices)):
        bits[k] = _first_round(key + GAMMA + u64(indices[k]) * GAMMA)
    for k in range(len(indices)):
        bits[k] = _second_round(u64(bits[k]))


@helper
def bucket_of(bits: Any, size: Any) -> Any:
    """The upper half of `bits * size`, from the 32-bit products that vector units have."""
    mask, half = u64(0xFFFFFFFF), u64(32)
    low, high = bits & mask, bits >> half
    middle = high * (size & mask) + (low * (size & mask) >> half)
    if size <= mask:
        return middle >> half
    return high * (size >> half) + (middle >> half) + ((low * (size >> half) + (middle & mask)) >> half)


@helper
def signed(bits: Any, value: Any) -> Any:
    return -value if bits & u64(1) else value


@kernel
def _fill_normals(
    key: Any, columns: Any, first_pair: int, pairs: int, scale: float, states: Any, halves: Any, floats: Any,
    singles: Any, doubles: Any,
) -> None:  # fmt: skip
    """Row r of the output becomes `pairs` pairs of G's column `columns[r]`. Batches span rows, however short.

    The output is whichever of `singles` and `doubles` is not empty, so that one compilation serves both.
    """
    (_, lows), (firsts, seconds) = halves, floats
    row, left, state = 0, 0, key
    for written in range(0, len(columns) * pairs, BATCH_WORDS):
        held = 0
        while held < BATCH_WORDS and (left or row < len(columns)):
            if not left:
                row, left, state = row + 1, pairs, word(key, columns[u64(row)]) + u64(first_pair) * GAMMA
            count = left if left < BATCH_WORDS - held else BATCH_WORDS - held
            for k in range(held, held + count):
                states[u64(k)] = state = state + GAMMA
            held, left = held + count, left - count
        for k in range(0, held, LANES):
            box_muller.first_round((states,), k, (states,))
        for k in range(0, held, LANES):
            box_muller.second_round((states,), k, halves)
        for k in range(0, held, LANES):
            box_muller.logarithm_terms(halves, k, floats)
        for k in range(0, held, LANES):
            box_muller.radii(floats, k, (firsts,))
        for k in range(0, held, LANES):
            box_muller.normal_pairs((lows, firsts), k, floats)
        whole = held - held % LANES
        for k in range(0, whole, LANES):
            if len(singles):
                box_muller.store_pairs(firsts, seconds, k, scale, singles, 2 * (written + k))
            else:
                box_muller.store_pairs(firsts, seconds, k, scale, doubles, 2 * (written + k))
        for k in range(2 * whole, 2 * held):
            normal = seconds[u64(k >> 1)] if k & 1 else firsts[u64(k >> 1)]
            if len(singles):
                singles[u64(2 * written + k)] = normal * np.float32(scale)
            else:
                doubles[u64(2 * written + k)] = normal * scale


@kernel
def _hash_entries(
    key: Any, size: Any, rows: Any, extent: Any, values: Any, scale: Any, words: Any, buckets: Any, weights: Any
) -> bool:
    """Whether all the rows are below `extent`."""
    outside = False
    for start in range(0, len(rows), BATCH_WORDS):
        count = BATCH_WORDS if start + BATCH_WORDS < len(rows) else len(rows) - start
        for k in range(count):
            row = u64(rows[u64(start + k)] + 0)
            outside |= row >= extent
            words[u64(k)] = _first_round(key + GAMMA + row * GAMMA)
        for k in range(count):
            words[u64(k)] = _second_round(words[u64(k)])
        for k in range(count):
            bits, entry = words[u64(k)], u64(start + k)
            buckets[entry], weights[entry] = bucket_of(bits, size), signed(bits, values[entry] * scale)
    return not outside


def hashed(
    S: Hashing, rows: np.ndarray, values: np.ndarray, layer: int = 0, scale: float = 1, extent: int = 2**63
) -> tuple[np.ndarray, np.ndarray]:
    """The bucket of each row within one layer of S, and each value, scaled, with its row's sign."""
    buckets, weights = np.empty(len(rows), np.int32 if S.buckets <= 2**31 else np.int64), np.empty_like(values)
    entries = readonly(rows), u64(extent), readonly(values), values.dtype.type(scale)
    if not _hash_entries(*layer_key(S, layer), *entries, np.empty(BATCH_WORDS, np.uint64), buckets, weights):
        raise MalformedSparse
    return buckets, weights


def normal_tile(T: Projection, columns: np.ndarray, top: int, bottom: int, buffer: np.ndarray) -> np.ndarray:
    """`G[top:bottom, columns].T` in the flat `buffer`, padded to an even width. `top` must be even."""
    pairs = (bottom - top + 1) // 2
    halves, floats = (tuple(np.zeros((2, BATCH_WORDS), dtype)) for dtype in (np.int32, np.float32))
    scratch = np.zeros(BATCH_WORDS, np.uint64), halves, floats
    outputs = (buffer, _NO_DOUBLES) if buffer.itemsize == 4 else (_NO_SINGLES, buffer)
    _fill_normals(advanced(T.key, T.offset), readonly(columns), top // 2, pairs, float(T.scale), *scratch, *outputs)
    return buffer[: len(columns) * 2 * pairs].reshape(len(columns), 2 * pairs)
