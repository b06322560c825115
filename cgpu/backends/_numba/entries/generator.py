"""The generator of docs/generator.md, written so that LLVM vectorises it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cgpu._base.generator import (
    ANGLE_STEP,
    COSINE_SERIES,
    FIRST_MULTIPLIER,
    GAMMA,
    LOG_SERIES,
    MINUS_TWO_LN2,
    SECOND_MULTIPLIER,
    SINE_SERIES,
    SQRT_HALF_BITS,
    Hashing,
    Projection,
)
from cgpu.backends._numba.runtime.jit import helper, kernel, readonly, u64
from cgpu.backends._numba.simd.lanes import bits_float, float_bits

f32: Any = np.float32
i32: Any = np.int32

BATCH_WORDS = 512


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


@helper
def _series(c: Any, x: Any) -> Any:
    return (((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]


@helper
def _box_muller(bits: Any, count: int, scale: Any, work: Any, out: Any, start: int) -> None:
    """Finish `count` half-mixed words, and write two normals for each."""
    size = BATCH_WORDS
    highs, lows = work[:size], work[size : 2 * size]
    exponents, radii = work[2 * size : 3 * size], work[3 * size :]
    for k in range(count):
        z = _second_round(bits[u64(k)])
        highs[u64(k)], lows[u64(k)] = i32(z >> u64(32)), i32(z)
    for k in range(count):
        high, low = highs[u64(k)], lows[u64(k)]
        coarse, fine = f32(i32(high >> 8 & 0xFFFFFF)), f32(i32((high & 0xFF) << 8 | low >> 24 & 0xFF))
        uniform = float_bits(coarse * f32(2.0**-24) + (fine + f32(0.5)) * f32(2.0**-40))
        exponent = i32(i32(uniform - SQRT_HALF_BITS) >> 23)
        mantissa = bits_float(i32(uniform - (exponent << 23)))
        exponents[u64(k)], radii[u64(k)] = exponent, float_bits((mantissa - f32(1)) / (mantissa + f32(1)))
    for k in range(count):
        t = bits_float(radii[u64(k)])
        radii[u64(k)] = float_bits(f32(exponents[u64(k)]) * MINUS_TWO_LN2 + t * _series(LOG_SERIES, t * t))
    firsts, seconds = highs, exponents
    for k in range(count):
        low = lows[u64(k)]
        angle = (f32(i32(low & 0x3FFFFF)) - f32(2.0**21 - 0.5)) * ANGLE_STEP
        firsts[u64(k)] = float_bits(_series(COSINE_SERIES, angle * angle))
        seconds[u64(k)] = float_bits(angle * _series(SINE_SERIES, angle * angle))
    for k in range(count):
        low, cosine, sine = lows[u64(k)], bits_float(firsts[u64(k)]), bits_float(seconds[u64(k)])
        radius = np.sqrt(bits_float(radii[u64(k)]))
        radius = -radius if i32(low & 0x800000) else radius
        swap = i32(low & 0x400000) != 0
        out[u64(start + 2 * k)] = radius * (sine if swap else cosine) * scale
        out[u64(start + 2 * k + 1)] = radius * (cosine if swap else sine) * scale


@kernel
def _fill_normals(
    key: Any, columns: Any, first_pair: int, pairs: int, scale: Any, bits: Any, work: Any, out: Any
) -> None:
    """Row r of `out` becomes `pairs` pairs of G's column `columns[r]`. Batches span rows, however short."""
    held = written = int(np.intp(0))  # for a literal, numba would compile `_box_muller` a second time
    for row in range(len(columns)):
        state = word(key, columns[u64(row)]) + u64(first_pair) * GAMMA
        left = pairs
        while left:
            count = min(left, BATCH_WORDS - held)
            for k in range(held, held + count):
                state += GAMMA
                bits[u64(k)] = _first_round(state)
            held += count
            left -= count
            if held == BATCH_WORDS or (row == len(columns) - 1 and not left):
                _box_muller(bits, held, scale, work, out, written)
                written += 2 * held
                held = 0


@kernel
def hash_entries(
    key: Any, size: Any, rows: Any, values: Any, scale: Any, words: Any, buckets: Any, weights: Any
) -> None:
    for start in range(0, len(rows), BATCH_WORDS):
        stop = min(start + BATCH_WORDS, len(rows))
        index_words(key, rows[start:stop], words)
        for k in range(start, stop):
            bits = words[u64(k - start)]
            buckets[u64(k)], weights[u64(k)] = bucket_of(bits, size), signed(bits, values[u64(k)] * scale)


def hashed(
    S: Hashing, rows: np.ndarray, values: np.ndarray, layer: int = 0, scale: float = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The bucket of each row within one layer of S, and each value, scaled, with its row's sign."""
    key, size = layer_key(S, layer)
    buckets, weights = (
        np.empty(len(rows), np.int32 if S.buckets <= 2**31 else np.int64),
        np.empty_like(values),
    )
    words = np.empty(BATCH_WORDS, np.uint64)
    entries = readonly(rows), readonly(values), values.dtype.type(scale)
    hash_entries(key, size, *entries, words, buckets, weights)
    return buckets, weights


def normal_tile(T: Projection, columns: np.ndarray, top: int, bottom: int, buffer: np.ndarray) -> np.ndarray:
    """`G[top:bottom, columns].T` in the flat `buffer`, padded to an even width. `top` must be even."""
    pairs = (bottom - top + 1) // 2
    scratch = np.empty(BATCH_WORDS, np.uint64), np.empty(4 * BATCH_WORDS, np.int32)
    _fill_normals(advanced(T.key, T.offset), columns, top // 2, pairs, buffer.dtype.type(T.scale), *scratch, buffer)
    return buffer[: len(columns) * 2 * pairs].reshape(len(columns), 2 * pairs)
