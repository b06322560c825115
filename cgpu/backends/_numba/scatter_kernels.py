"""`S @ X`, with a loop for each layout of X.

All hash a batch ahead in one vectorised loop, then scatter it. `layers` comes from `layer_table`. Kernels
that take `low` and `high` add only into those buckets, so threads can share one accumulator. Sparse
kernels return False at an index out of range, before following it.
"""

from __future__ import annotations

from typing import Any

from .generator import bucket_of, index_words, range_words, signed
from .jit import helper, kernel, u64
from .lanes import NARROW_LANES, load, load_strided, multiply_add, narrow_zeros, prefetch, store

BATCH = 512
_ROWS_SIDE_BY_SIDE = 4


@helper
def _hash_range(layers: Any, layer: int, start: int, count: int, weight: Any, scratch: Any) -> None:
    key, first, size = layers[3 * layer], layers[3 * layer + 1], layers[3 * layer + 2]
    buckets, weights, _ = scratch
    range_words(key, start, count, buckets)
    for k in range(count):
        bits = u64(buckets[u64(k)])
        buckets[u64(k)] = first + bucket_of(bits, size)
        weights[u64(k)] = signed(bits, weight)


@helper
def _hash_entries(layers: Any, layer: int, rows: Any, values: Any, weight: Any, scratch: Any) -> None:
    key, first, size = layers[3 * layer], layers[3 * layer + 1], layers[3 * layer + 2]
    buckets, weights, _ = scratch
    index_words(key, rows, buckets)
    for k in range(len(rows)):
        bits = u64(buckets[k])
        buckets[k] = first + bucket_of(bits, size)
        weights[k] = signed(bits, values[k] * weight)


@helper
def _select(count: int, low: int, high: int, scratch: Any) -> int:
    """List the members of the batch whose buckets are ours, without a branch to mispredict."""
    buckets, _, members = scratch
    chosen = 0
    for k in range(count):
        members[u64(chosen)] = k
        chosen += u64(buckets[u64(k)] - low) < u64(high - low)
    return chosen


@helper
def within(indices: Any, extent: int) -> bool:
    outside = False
    for k in range(len(indices)):
        outside |= u64(indices[k] + 0) >= u64(extent)
    return not outside


@kernel
def scatter_csr(
    layers: Any, weight: Any, pointers: Any, top: int, bottom: int, base: int, columns: Any, values: Any,
    d: int, low: int, high: int, scratch: Any, out: Any,
) -> bool:  # fmt: skip
    """`columns` and `values` are the entries from `base` on; `out` is (buckets, d)."""
    buckets, weights, members = scratch
    for start in range(top, bottom, BATCH):
        count = min(BATCH, bottom - start)
        for layer in range(len(layers) // 3):
            _hash_range(layers, layer, start, count, weight, scratch)
            for member in range(_select(count, low, high, scratch)):
                k = members[u64(member)]
                row, sign = u64(buckets[u64(k)] * d), weights[u64(k)]
                entry = u64(max(pointers[u64(start + k)] - base, 0))
                stop = u64(min(pointers[u64(start + k + 1)] - base, len(values)))
                while entry < stop:
                    column = u64(columns[entry] + 0)
                    if column >= u64(d):
                        return False
                    out[row + column] += sign * values[entry]
                    entry += u64(1)
    return True


@kernel
def scatter_csc(
    layers: Any, weight: Any, pointers: Any, left: int, right: int, base: int, rows: Any, values: Any,
    n: int, height: int, scratch: Any, out: Any,
) -> bool:  # fmt: skip
    """`rows` and `values` are the entries from `base` on; `out` is (right - left, buckets)."""
    buckets, weights, _ = scratch
    first_column = column = left
    for start in range(0, len(values), BATCH):
        stop = min(start + BATCH, len(values))
        if not within(rows[start:stop], n):
            return False
        for layer in range(len(layers) // 3):
            _hash_entries(layers, layer, rows[start:stop], values[start:stop], weight, scratch)
            column, done = first_column, 0
            while True:
                end = min(pointers[u64(column + 1)] - base, stop) - start
                line = (column - left) * height
                for k in range(done, end):
                    out[u64(line + buckets[u64(k)])] += weights[u64(k)]
                if end == stop - start:
                    break
                column, done = column + 1, max(done, end)
        first_column = column
    return column < right


@kernel
def scatter_coo(
    layers: Any, weight: Any, rows: Any, columns: Any, values: Any, n: int, d: int, low: int, high: int,
    scratch: Any, out: Any,
) -> bool:  # fmt: skip
    """`out` is (buckets, d)."""
    buckets, weights, members = scratch
    for start in range(0, len(values), BATCH):
        stop = min(start + BATCH, len(values))
        if not (within(rows[start:stop], n) and within(columns[start:stop], d)):
            return False
        for layer in range(len(layers) // 3):
            _hash_entries(layers, layer, rows[start:stop], values[start:stop], weight, scratch)
            for member in range(_select(stop - start, low, high, scratch)):
                k = members[u64(member)]
                out[u64(buckets[u64(k)] * d + columns[u64(start + k)])] += weights[u64(k)]
    return True


@kernel
def scatter_rows(
    layers: Any, weight: Any, top: int, n: int, d: int, values: Any, pitch: int, low: int, high: int,
    scratch: Any, out: Any, out_pitch: int,
) -> None:  # fmt: skip
    """Dense, row by row. Row 0 of `values` is row `top` of X; `out` is (buckets, out_pitch)."""
    buckets, weights, members = scratch
    like = narrow_zeros(out)
    whole = d - d % NARROW_LANES
    # With several layers a batch is read several times, so it has to stay in cache.
    batch = BATCH if len(layers) == 3 else max(1, min(BATCH, 8192 // d))
    for start in range(0, n, batch):
        count = min(batch, n - start)
        for layer in range(len(layers) // 3):
            _hash_range(layers, layer, top + start, count, weight, scratch)
            for member in range(_select(count, low, high, scratch)):
                k = members[u64(member)]
                source, target, sign = (start + k) * pitch, buckets[u64(k)] * out_pitch, weights[u64(k)]
                for j in range(0, whole, NARROW_LANES):
                    prefetch(values, source + j + 256)
                    total = multiply_add(sign, load(values, source + j, like), load(out, target + j, like))
                    store(out, target + j, total)
                j = whole
                while j < d:
                    out[u64(target + j)] += sign * values[u64(source + j)]
                    j += 1


@kernel
def scatter_sorted_rows(
    buckets: Any, rows: Any, signs: Any, values: Any, pitch: int, d: int, out: Any
) -> None:
    """Dense, for rows listed bucket by bucket. Several are read side by side, which memory serves faster."""
    like = narrow_zeros(out)
    whole = d - d % NARROW_LANES
    start = 0
    while start < len(rows):
        stop, target = start + 1, buckets[u64(start)] * d
        while stop < min(len(rows), start + _ROWS_SIDE_BY_SIDE) and buckets[u64(stop)] == buckets[u64(start)]:
            stop += 1
        for j in range(0, whole, NARROW_LANES):
            total = load(out, target + j, like)
            for k in range(start, stop):
                total = multiply_add(signs[u64(k)], load(values, rows[u64(k)] * pitch + j, like), total)
            store(out, target + j, total)
        for j in range(whole, d):
            for k in range(start, stop):
                out[u64(target + j)] += signs[u64(k)] * values[u64(rows[u64(k)] * pitch + j)]
        start = stop


@kernel
def scatter_stripe(
    layers: Any, weight: Any, top: int, n: int, d: int, values: Any, pitch: int, scratch: Any, out: Any
) -> None:
    """Dense, a few columns at once, which share each hash. `out` is (buckets, d), d at most NARROW_LANES."""
    buckets, weights, _ = scratch
    like = narrow_zeros(out)
    for start in range(0, n, BATCH):
        count = min(BATCH, n - start)
        for layer in range(len(layers) // 3):
            _hash_range(layers, layer, top + start, count, weight, scratch)
            if d == NARROW_LANES:
                for k in range(count):
                    prefetch(values, (k & 7) * pitch + start + k + 128)
                    target, row = buckets[u64(k)] * NARROW_LANES, load_strided(values, start + k, pitch, like)
                    store(out, target, multiply_add(weights[u64(k)], row, load(out, target, like)))
                continue
            for j in range(d):
                for k in range(count):
                    out[u64(buckets[u64(k)] * d + j)] += weights[u64(k)] * values[u64(j * pitch + start + k)]
