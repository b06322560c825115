"""`S @ X` for sparse X, with a loop for each layout.

Kernels that take `low` and `high` add only into those buckets, so threads can share one accumulator. All
return False at an index out of range, before following it.
"""

from __future__ import annotations

from typing import Any

from cgpu.backends._numba.entries.batches import BATCH, hash_range, hash_rows, select
from cgpu.backends._numba.entries.generator import bucket_of, signed, word
from cgpu.backends._numba.runtime.jit import helper, kernel, never_inline, subroutine, u64, within
from cgpu.backends._numba.simd.lanes import fused, prefetch
from cgpu.backends._numba.simd.unrolled import add_step
from cgpu.backends._numba.simd.vector_hash import DEPTH, STEP, empty_pipeline, hash_step

RING = 128
_LEAD = 64
_FEWEST_STEPS = 4
_ROWS_AHEAD = 6
_CACHED_CELLS = 2**21  # a larger accumulator lies in memory, where prefetching its cells pays


@kernel
def scatter_csr(
    layers: Any, weight: Any, pointers: Any, top: int, bottom: int, base: int, columns: Any, values: Any,
    d: int, low: int, high: int, scratch: Any, out: Any,
) -> bool:  # fmt: skip
    """`columns` and `values` are the entries from `base` on; `out` is (buckets, d)."""
    lines, signs, spare = scratch
    firsts, stops = spare[:BATCH], spare[BATCH:]
    for start in range(top, bottom, BATCH):
        for layer in range(len(layers) // 3):
            count = min(BATCH, bottom - start)
            hash_range(layers, layer, start, count, weight, scratch)
            for k in range(count):
                lines[u64(k)] *= d
                firsts[u64(k)] = max(pointers[u64(start + k)] - base, 0)
                stops[u64(k)] = min(pointers[u64(start + k + 1)] - base, len(values))
            if (high - low) * d < len(out):
                count, candidates = 0, count
                for k in range(candidates):
                    line, kept = lines[u64(k)], u64(count)
                    lines[kept], signs[kept] = line, signs[u64(k)]
                    firsts[kept], stops[kept] = firsts[u64(k)], stops[u64(k)]
                    count += u64(line - low * d) < u64((high - low) * d)
            for k in range(count):
                if len(out) > _CACHED_CELLS and k + _ROWS_AHEAD < count:
                    later = u64(k + _ROWS_AHEAD)
                    for entry in range(firsts[later], stops[later]):
                        prefetch(out, lines[later] + columns[u64(entry)])
                line, sign, first = lines[u64(k)], signs[u64(k)], firsts[u64(k)]
                prefetch(values, first + 256)
                prefetch(values, first + 264)
                prefetch(columns, first + 256)
                for entry in range(first, stops[u64(k)]):
                    column = columns[u64(entry)] + 0
                    if u64(column) >= u64(d):
                        return False
                    out[u64(line + column)] = fused(sign, values[u64(entry)], out[u64(line + column)])
    return True


@helper
def _mend(key: Any, size: Any, rows: Any, values: Any, n: int, ahead: int, buckets: Any, weights: Any) -> bool:
    """Do the work of a `hash_step` exactly, an entry at a time."""
    for k in range(max(ahead, 0), min(ahead + STEP, len(values))):
        bits, slot = word(key, rows[u64(k)]), u64(k & RING - 1)
        buckets[slot], weights[slot] = bucket_of(bits, size), signed(bits, values[u64(k)])
    return within(rows[ahead + DEPTH : ahead + DEPTH + STEP], n)


@subroutine
def _along_column(
    pipeline: Any,
    table: Any,
    rows: Any,
    values: Any,
    start: int,
    last: int,
    buckets: Any,
    weights: Any,
    sums: Any,
) -> tuple[Any, int, bool]:
    """Whole steps within one column, until one is not sure."""
    never_inline()
    sure = True
    while sure and start <= last:
        ahead = start + _LEAD
        pipeline, sure = hash_step(
            pipeline, table, rows, ahead + DEPTH, values, ahead, buckets, weights, ahead & RING - 1
        )
        prefetch(values, start + 320)
        prefetch(rows, start + 576)
        add_step(sums, buckets, weights, start & RING - 1)
        start += STEP
    return pipeline, start, sure


@kernel
def scatter_csc(
    key: Any, size: Any, table: Any, pointers: Any, left: int, base: int, rows: Any, values: Any, n: int, height: int,
    buckets: Any, weights: Any, out: Any,
) -> bool:  # fmt: skip
    """One layer, unscaled. `rows` and `values` are the entries from `base` on; `out` has columns from `left` on.

    The hash runs `_LEAD` entries ahead of the scatter, through the rings `buckets` and `weights`.
    """
    count, line, end = len(values), 0, pointers[u64(left + 1)] - base
    start, pipeline = -_LEAD - DEPTH, empty_pipeline()
    last_step = count - _LEAD - DEPTH - STEP if size < u64(2**31) and n else start - 1
    while start < count:
        last = min(end - STEP, last_step)
        if 0 <= start <= last - _FEWEST_STEPS * STEP:
            pipeline, start, sure = _along_column(
                pipeline, table, rows, values, start, last, buckets, weights, out[line:]
            )
            if not (sure or _mend(key, size, rows, values, n, start - STEP + _LEAD, buckets, weights)):
                return False
        ahead, sure = start + _LEAD, False
        if start <= last_step:
            pipeline, sure = hash_step(
                pipeline,
                table,
                rows,
                ahead + DEPTH,
                values,
                max(ahead, 0),
                buckets,
                weights,
                ahead & RING - 1,
            )
        if not (sure or _mend(key, size, rows, values, n, ahead, buckets, weights)):
            return False
        for k in range(max(start, 0), min(start + STEP, count)):
            while end <= k:
                left, line = left + 1, line + height
                end = pointers[u64(left + 1)] - base
            out[u64(line) + buckets[u64(k & RING - 1)]] += weights[u64(k & RING - 1)]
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
            hash_rows(layers, layer, rows[start:stop], values[start:stop], weight, scratch)
            chosen = select(stop - start, low, high, scratch)
            for k in range(stop - start):
                buckets[u64(k)] = buckets[u64(k)] * d + columns[u64(start + k)]
            for member in range(chosen):
                prefetch(out, buckets[u64(members[u64(min(member + 32, chosen - 1))])])
                k = members[u64(member)]
                out[u64(buckets[u64(k)])] += weights[u64(k)]
    return True
