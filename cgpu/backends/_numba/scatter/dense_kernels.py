"""`S @ X` for dense X, by rows or by stripes of columns."""

from __future__ import annotations

from typing import Any

from cgpu.backends._numba.entries.batches import BATCH, hash_range, select
from cgpu.backends._numba.runtime.jit import helper, kernel, u64
from cgpu.backends._numba.simd.lanes import (
    STRIPE_BYTES,
    load,
    load_transposed,
    multiply_add,
    prefetch,
    store,
    stripe_zeros,
)
from cgpu.backends._numba.simd.unrolled import add_streamed_rows


@kernel
def scatter_rows(
    layers: Any, weight: Any, top: int, n: int, d: int, values: Any, pitch: int, low: int, high: int,
    scratch: Any, out: Any, out_pitch: int,
) -> None:  # fmt: skip
    """Dense, row by row. Row 0 of `values` is row `top` of X; `out` is (buckets, out_pitch)."""
    buckets, weights, members = scratch
    # With several layers a batch is read several times, so it has to stay in cache.
    # Its halves must not lie a power of two apart, or they compete for the same sets of the cache.
    batch = BATCH - 2 if len(layers) == 3 else max(1, min(BATCH, 8192 // d))
    for start in range(0, n, batch):
        count = min(batch, n - start)
        for layer in range(len(layers) // 3):
            hash_range(layers, layer, top + start, count, weight, scratch)
            chosen = select(count, low, high, scratch)
            half = chosen >> 1
            for member in range(half):  # a row from each half of the batch
                j, k = members[u64(member)], members[u64(half + member)]
                targets = buckets[u64(j)] * out_pitch, buckets[u64(k)] * out_pitch
                sources = (start + j) * pitch, (start + k) * pitch
                add_streamed_rows(out, targets, (weights[u64(j)], weights[u64(k)]), values, sources, d)
            if chosen & 1:
                k = members[u64(chosen - 1)]
                for j in range(d):
                    out[u64(buckets[u64(k)] * out_pitch + j)] += weights[u64(k)] * values[u64((start + k) * pitch + j)]


@helper
def _add_stripe(buckets: Any, weights: Any, lines: Any, pitch: int, count: int, like: Any, sums: Any) -> None:
    """Add `count` rows, a multiple of a cache line, of a stripe of columns. A bucket's sums are one vector."""
    width = STRIPE_BYTES // sums.itemsize
    for first in range(0, count, 2 * width):
        for column in range(width):
            prefetch(lines, column * pitch + first + 16 * width)
        k = first
        for _ in range(4):
            for row in load_transposed(lines, k, pitch, like):
                target = buckets[u64(k)] * width
                store(sums, target, multiply_add(weights[u64(k)], row, load(sums, target, like)))
                k += 1


@kernel
def scatter_samples(
    slots: Any, signs: Any, values: Any, pitch: int, count: int, sums: Any, out: Any, height: int
) -> None:
    """`count` contiguous samples, to the rows of `out`, of `height` cells. `sums` is, and is left as, zeros."""
    like, width, n = stripe_zeros(out), STRIPE_BYTES // out.itemsize, len(slots)
    in_vectors = height - height % width
    for j in range(0, count, width):
        lines, present = values[j * pitch :], min(width, count - j)
        whole = n - n % (2 * width) if present == width else 0
        _add_stripe(slots, signs, lines, pitch, whole, like, sums)
        for sample in range(present):
            for k in range(whole, n):
                sums[u64(slots[u64(k)] * width + sample)] += signs[u64(k)] * lines[u64(sample * pitch + k)]
        for slot in range(in_vectors, height):
            for sample in range(present):
                out[u64((j + sample) * height + slot)] = sums[u64(slot * width + sample)]
            store(sums, slot * width, like)
        for slot in range(0, in_vectors, width):
            sample = 0
            for half in range(2):
                for cells in load_transposed(sums, slot * width + half * width // 2, width, like):
                    if sample < present:
                        store(out, (j + sample) * height + slot, cells)
                    sample += 1
            for k in range(width):
                store(sums, (slot + k) * width, like)


@kernel
def scatter_stripes(
    layers: Any, weight: Any, top: int, n: int, d: int, values: Any, pitch: int, scratch: Any, group: int,
    sums: Any, out: Any,
) -> None:  # fmt: skip
    """Column by column, `group` of them to each hash of a batch as long as the scratch. `out` is (d, buckets).

    A stripe of columns is added up in `sums`, where a bucket's cells are one vector. It comes in, and is left,
    as zeros.
    """
    buckets, weights, _ = scratch
    like, height, width = stripe_zeros(out), len(out) // d, STRIPE_BYTES // out.itemsize
    for left in range(0, d, group):
        right = min(d, left + group)
        whole = right - (right - left) % width
        for start in range(0, n, len(buckets)):
            count = min(len(buckets), n - start)
            steps_end = count - count % (2 * width)
            for layer in range(len(layers) // 3):
                hash_range(layers, layer, top + start, count, weight, scratch)
                for j in range(left, whole, width):
                    stripe, lines = sums[(j - left) * height :], values[j * pitch + start :]
                    _add_stripe(buckets, weights, lines, pitch, steps_end, like, stripe)
                for j in range(left, right):
                    for k in range(steps_end if j < whole else 0, count):
                        out[u64(j * height + buckets[u64(k)])] += weights[u64(k)] * values[u64(j * pitch + start + k)]
        for j in range(left, whole, width):
            for bucket in range(height):
                cells = (j - left) * height + bucket * width
                for column in range(width):
                    out[u64((j + column) * height + bucket)] += sums[u64(cells + column)]
                store(sums, cells, like)
