"""`S @ X` for many dense samples. Each feature is hashed once, and each sample's sums are written once."""

from __future__ import annotations

import numpy as np

from cgpu._base.generator import Hashing
from cgpu._base.matrix import Dense, spans
from cgpu.backends._numba.entries.generator import hashed
from cgpu.backends._numba.runtime.buffers import aligned_empty, aligned_zeros
from cgpu.backends._numba.runtime.jit import flat_lines, readable_in_place, readonly
from cgpu.backends._numba.runtime.threads import Span, brief_runs, run, split, task_count
from cgpu.backends._numba.simd.lanes import NARROW_LANES

from .dense_kernels import scatter_samples

_NANOSECONDS_PER_BYTE = 0.08
_CONVERTED_FEATURES = 2**13  # of each sample of a stripe, where X is not read in place


def write_sketches(slots: np.ndarray, signs: np.ndarray, samples: np.ndarray, out: np.ndarray) -> None:
    """Row i of a contiguous `out` becomes the sketch of sample i, whose features have those slots and signs."""
    (count, n), height, dtype = samples.shape, out.shape[1], out.dtype
    sums = aligned_zeros((height * NARROW_LANES,), dtype)
    at_once = count if readable_in_place(samples, dtype) else NARROW_LANES * max(1, _CONVERTED_FEATURES // n)
    for top, bottom in spans(count, at_once):
        source = *flat_lines(samples[top:bottom], dtype), bottom - top
        scatter_samples(slots, signs, *source, sums, out[top:bottom].ravel(), height)


def by_samples(X: Dense, S: Hashing, deterministic: bool) -> np.ndarray:
    (n, count), dtype = X.shape, X.dtype
    slots, signs = hashed(S, np.arange(n), np.ones(n, dtype))
    features, out = (readonly(slots, np.dtype(np.int32)), readonly(signs)), aligned_empty((count, S.buckets), dtype)
    sample_nanoseconds = _NANOSECONDS_PER_BYTE * (n + S.buckets) * dtype.itemsize

    def scatter(part: Span) -> None:
        for top, bottom in brief_runs(part, sample_nanoseconds, NARROW_LANES):
            write_sketches(*features, X.values.T[top:bottom], out[top:bottom])

    run(scatter, split(count, task_count(count * sample_nanoseconds, deterministic), NARROW_LANES))
    return out.T
