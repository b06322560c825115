"""`S @ X`, with a loop for each layout of X.

All hash a batch ahead in one vectorised loop, then scatter it. `layers` comes from `layer_table`. Kernels
that take `low` and `high` add only into those buckets, so threads can share one accumulator. Sparse
kernels return False at an index out of range, before following it.
"""

from __future__ import annotations

from typing import Any

from .generator import bucket_of, index_words, range_words, signed, word
from .jit import helper, kernel, u64
from .lanes import NARROW_LANES, load, load_strided, multiply_add, narrow_zeros, prefetch, store
from .vector_hash import STEP, hash_step

BATCH = 512
_ROWS_AHEAD = 8
SCRATCH = BATCH + _ROWS_AHEAD
_LEAD, _RING = 64, 128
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
    lines, signs, spare = scratch
    firsts, lengths = spare[:SCRATCH], spare[SCRATCH:]
    for start in range(top, bottom, BATCH):
        for layer in range(len(layers) // 3):
            count = min(BATCH, bottom - start)
            _hash_range(layers, layer, start, count, weight, scratch)
            for k in range(count):
                firsts[u64(k)] = max(pointers[u64(start + k)] - base, 0)
                lengths[u64(k)] = min(pointers[u64(start + k + 1)] - base, len(values)) - firsts[u64(k)]
            if (high - low) * d < len(out):
                count, candidates = 0, count
                for k in range(candidates):
                    line, kept = lines[u64(k)], u64(count)
                    lines[kept], signs[kept] = line, signs[u64(k)]
                    firsts[kept], lengths[kept] = firsts[u64(k)], lengths[u64(k)]
                    count += u64(line - low) < u64(high - low)
            for k in range(count):
                lines[u64(k)] *= d
            for k in range(count, count + _ROWS_AHEAD):
                lines[u64(k)] = firsts[u64(k)] = 0
            for k in range(count):
                line, sign, first, length = lines[u64(k)], signs[u64(k)], firsts[u64(k)], lengths[u64(k)]
                # Each entry fetches a cell for a later row, since the accumulator rarely fits L2.
                later_line, later = (
                    lines[u64(k + _ROWS_AHEAD)],
                    min(firsts[u64(k + _ROWS_AHEAD)], len(values) - length),
                )
                prefetch(values, first + 256)
                prefetch(columns, first + 256)
                step = 0
                while step < length:
                    prefetch(out, later_line + columns[u64(later + step)])
                    column = u64(columns[u64(first + step)] + 0)
                    if column >= u64(d):
                        return False
                    out[u64(line) + column] += sign * values[u64(first + step)]
                    step += 1
    return True


@kernel
def scatter_csc(
    key: Any, size: Any, pointers: Any, left: int, base: int, rows: Any, values: Any, n: int, height: int,
    scratch: Any, out: Any,
) -> bool:  # fmt: skip
    """One layer, unscaled. `rows` and `values` are the entries from `base` on; `out` has columns from `left` on.

    The hash runs `_LEAD` entries ahead of the scatter, through a ring in the scratch arrays.
    """
    buckets, weights, _ = scratch
    count, line, end = len(values), 0, pointers[u64(left + 1)] - base
    vector_end = count - _LEAD if size < u64(2**32) else -_LEAD
    start = -_LEAD
    while start < count:
        if start >= 0:  # whole steps within one column, in a loop with nothing else in it
            sums, last = out[line:], min(end, vector_end) - STEP
            while start <= last:
                if not hash_step(
                    key, size, n, rows, values, start + _LEAD, buckets, weights, start + _LEAD & _RING - 1
                ):
                    return False
                prefetch(values, start + 320)
                prefetch(rows, start + 576)
                slot = u64(start & _RING - 1)
                for k in range(STEP):
                    sums[u64(buckets[slot + u64(k)])] += weights[slot + u64(k)]
                start += STEP
        ahead = start + _LEAD
        if start + STEP <= vector_end:
            if not hash_step(key, size, n, rows, values, ahead, buckets, weights, ahead & _RING - 1):
                return False
        else:
            for k in range(ahead, min(ahead + STEP, count)):
                if u64(rows[u64(k)] + 0) >= u64(n):
                    return False
                bits, slot = word(key, rows[u64(k)]), u64(k & _RING - 1)
                buckets[slot], weights[slot] = bucket_of(bits, size), signed(bits, values[u64(k)])
        for k in range(max(start, 0), min(start + STEP, count)):
            while end <= k:
                left, line = left + 1, line + height
                end = pointers[u64(left + 1)] - base
            out[u64(line + buckets[u64(k & _RING - 1)])] += weights[u64(k & _RING - 1)]
        start += STEP
    return True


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
            chosen = _select(stop - start, low, high, scratch)
            for k in range(stop - start):
                buckets[u64(k)] = buckets[u64(k)] * d + columns[u64(start + k)]
            for member in range(chosen):
                prefetch(out, buckets[u64(members[u64(min(member + 32, chosen - 1))])])
                k = members[u64(member)]
                out[u64(buckets[u64(k)])] += weights[u64(k)]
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
            chosen = _select(count, low, high, scratch)
            for member in range(chosen):
                # Alternating between the halves of the batch gives memory two streams to serve.
                k = members[u64((member >> 1) + (member & 1) * ((chosen + 1) >> 1))]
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
def scatter_stripes(
    layers: Any,
    weight: Any,
    top: int,
    n: int,
    d: int,
    values: Any,
    pitch: int,
    scratch: Any,
    sums: Any,
    out: Any,
) -> None:
    """Dense, a stripe of columns at once, which share each hash. `out` is (d, buckets).

    A stripe is added up in `sums`, where a bucket's cells are one vector. It comes in, and is left, as zeros.
    """
    buckets, weights, _ = scratch
    like, height = narrow_zeros(out), len(out) // d
    whole = d - d % NARROW_LANES
    for left in range(0, d, NARROW_LANES):
        for start in range(0, n, BATCH):
            count, source = min(BATCH, n - start), left * pitch + start
            for layer in range(len(layers) // 3):
                _hash_range(layers, layer, top + start, count, weight, scratch)
                for k in range(count if left < whole else 0):
                    prefetch(values, source + (k & 7) * pitch + k + 128)
                    target, row = (
                        buckets[u64(k)] * NARROW_LANES,
                        load_strided(values, source + k, pitch, like),
                    )
                    store(sums, target, multiply_add(weights[u64(k)], row, load(sums, target, like)))
                for j in range(0 if left < whole else d - whole):
                    line = (left + j) * height
                    for k in range(count):
                        out[u64(line + buckets[u64(k)])] += (
                            weights[u64(k)] * values[u64(source + j * pitch + k)]
                        )
        for bucket in range(height if left < whole else 0):
            for j in range(NARROW_LANES):
                out[u64((left + j) * height + bucket)] += sums[u64(bucket * NARROW_LANES + j)]
            store(sums, bucket * NARROW_LANES, like)
