"""The frozen generator of docs/generator.md, in NumPy. Every backend must match it bit for bit."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

GAMMA = np.uint64(0x9E3779B97F4A7C15)
FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)

# Taylor coefficients, highest power first, of -2 ln((1+t)/(1-t)) / t, sin(x) / x and cos(x).
LOG_SERIES = tuple(np.float32(-4 / k) for k in (9, 7, 5, 3, 1))
SINE_SERIES = tuple(np.float32(1 / k) for k in (362880, -5040, 120, -6, 1))
COSINE_SERIES = tuple(np.float32(1 / k) for k in (40320, -720, 24, -2, 1))
MINUS_TWO_LN2 = np.float32(-1.3862943611198906)
ANGLE_STEP = np.float32(np.pi / 2**23)
SQRT_HALF_BITS = 0x3F3504F3

Words = NDArray[np.uint64]


def words(key: int | Words, counters: Words) -> Words:
    """Outputs number `counters` (from 0) of SplitMix64 started at `key`."""
    z = (counters + np.uint64(1)) * GAMMA + np.asarray(key, np.uint64)
    z ^= z >> np.uint64(30)
    z *= FIRST_MULTIPLIER
    z ^= z >> np.uint64(27)
    z *= SECOND_MULTIPLIER
    z ^= z >> np.uint64(31)
    return z


def word(key: int, counter: int) -> int:
    """One of `words`, in Python integers, which cost less than an array of one."""
    z = (key + (counter + 1) * int(GAMMA)) % 2**64
    z = (z ^ z >> 30) * int(FIRST_MULTIPLIER) % 2**64
    z = (z ^ z >> 27) * int(SECOND_MULTIPLIER) % 2**64
    return z ^ z >> 31


def phases(seed: int, count: int) -> NDArray[np.float64]:
    """Uniform angles for Fourier features. No layer of S can have their key, as there are at most 2⁶² layers."""
    bits = words(word(word(seed, 0), 2**63), np.arange(count, dtype=np.uint64))
    return (bits >> np.uint64(11)).astype(np.float64) * (2 * np.pi / 2**53)


def multiply_high(values: Words, factor: int) -> Words:
    """The upper half of the 128-bit products."""
    mask, half = np.uint64(2**32 - 1), np.uint64(32)
    low, high = values & mask, values >> half
    factor_low, factor_high = np.uint64(factor) & mask, np.uint64(factor) >> half
    middle = high * factor_low + (low * factor_low >> half)
    if not factor_high:
        return middle >> half
    return high * factor_high + (middle >> half) + ((low * factor_high + (middle & mask)) >> half)


def _series(coefficients: tuple[np.float32, ...], x: NDArray[np.float32]) -> NDArray[np.float32]:
    total = x * coefficients[0] + coefficients[1]
    for coefficient in coefficients[2:]:
        total *= x
        total += coefficient
    return total


def normal_pairs(bits: Words) -> NDArray[np.float32]:
    """Two standard normals per word, in a new last axis: Box-Muller in correctly rounded float32 steps."""
    f32 = np.float32
    high, low = (bits >> np.uint64(32)).astype(np.uint32), bits.astype(np.uint32)

    # NumPy converts signed integers faster.
    coarse, fine = (high >> 8).view(np.int32).astype(f32), ((high & 0xFF) << 8 | low >> 24).view(np.int32).astype(f32)
    uniform = coarse * f32(2**-24) + (fine + f32(0.5)) * f32(2**-40)
    exponent = (uniform.view(np.int32) - SQRT_HALF_BITS) >> 23
    mantissa = (uniform.view(np.int32) - (exponent << 23)).view(f32)
    t = (mantissa - f32(1)) / (mantissa + f32(1))
    radius = np.sqrt(exponent.astype(f32) * MINUS_TWO_LN2 + t * _series(LOG_SERIES, t * t))

    angle = ((low & 0x3FFFFF).view(np.int32).astype(f32) - f32(2**21 - 0.5)) * ANGLE_STEP
    square = angle * angle
    sine, cosine = (angle * _series(SINE_SERIES, square)).view(np.int32), _series(COSINE_SERIES, square).view(np.int32)
    # Bit 23 negates the radius, and bit 22 swaps the pair. Masks do both several times faster than `where`.
    radius = (radius.view(np.uint32) ^ (low & 0x800000) << 8).view(f32)
    swap = (sine ^ cosine) & (low << 9).view(np.int32) >> 31
    pairs = np.empty((*bits.shape, 2), f32)
    np.multiply(radius, (cosine ^ swap).view(f32), out=pairs[..., 0])
    np.multiply(radius, (sine ^ swap).view(f32), out=pairs[..., 1])
    return pairs


@dataclass(frozen=True)
class Hashing:
    """A CountSketch with `buckets` rows, from its column `offset` on; a stack of `layers` of them."""

    seed: int
    buckets: int
    layers: int = 1
    offset: int = 0

    @property
    def root(self) -> int:
        return word(self.seed, 0)

    @property
    def weight(self) -> float:
        return float(self.layers**-0.5)

    def layer(self, number: int) -> tuple[int, int, int]:
        """The key, first row and row count of one layer."""
        size, longer = divmod(self.buckets, self.layers)
        return word(self.root, 1 + number), number * size + min(number, longer), size + (number < longer)

    def shifted(self, columns: int) -> Hashing:
        return replace(self, offset=self.offset + columns)

    def entries(self, columns: NDArray, layer: int = 0) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The row and the value of each column's entry in one layer."""
        key, first, size = self.layer(layer)
        bits = words(key, columns.astype(np.uint64) + np.uint64(self.offset))
        rows = multiply_high(bits, size).astype(np.int64) + first
        return rows, self.weight - (bits & np.uint64(1)).view(np.int64) * (2 * self.weight)


@dataclass(frozen=True)
class Projection:
    """`scale * G` from its column `offset` on or, given a `hashing`, `scale * G @ S`."""

    seed: int
    rows: int
    scale: float
    hashing: Hashing | None = None
    offset: int = 0

    @property
    def key(self) -> int:
        return word(word(self.seed, 0), 0)

    @functools.cached_property
    def identity(self) -> tuple[float, ...]:
        """The projection's fields as plain numbers, which hash faster than it does."""
        S = self.hashing
        return (
            self.seed,
            self.rows,
            self.scale,
            self.offset,
            *((S.seed, S.buckets, S.layers, S.offset) if S else ()),
        )

    @functools.cached_property
    def gaussian(self) -> Projection:
        return replace(self, hashing=None)

    @functools.cached_property
    def unscaled(self) -> Projection:
        return replace(self, scale=1.0)

    @property
    def layers(self) -> int:
        """How many columns of G add up to one of its own."""
        return self.hashing.layers if self.hashing else 1

    def shifted(self, columns: int) -> Projection:
        if self.hashing:
            return replace(self, hashing=self.hashing.shifted(columns))
        return replace(self, offset=self.offset + columns)

    def columns(self, indices: NDArray, dtype: np.dtype) -> NDArray:
        """The chosen columns, as rows."""
        if self.hashing:
            total = np.zeros((len(indices), self.rows), dtype)
            for layer in range(self.layers):
                buckets, signs = self.hashing.entries(indices, layer)
                used, slots = np.unique(buckets, return_inverse=True)
                total += self.gaussian.columns(used, dtype)[slots] * signs.astype(dtype)[:, None]
            return total
        keys = words(self.key, indices.astype(np.uint64) + np.uint64(self.offset))
        pairs = np.arange((self.rows + 1) // 2, dtype=np.uint64)
        out = np.empty((len(keys), self.rows), dtype)
        step = max(1, 2**14 // len(pairs))  # keeps the many temporaries in cache
        for start in range(0, len(keys), step):
            normals = normal_pairs(words(keys[start : start + step, None], pairs))
            out[start : start + step] = normals.reshape(len(normals), -1)[:, : self.rows]
        out *= dtype.type(self.scale)
        return out
