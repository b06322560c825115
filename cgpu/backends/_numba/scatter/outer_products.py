"""S times each example's `left.T @ right`, flattened. A cell goes from registers to its bucket, and is never stored.

A vector's lanes are eight examples, so the scatter needs no transposing, and its hash runs on the scalar units while
the vector units multiply.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from cgpu._base.generator import Hashing
from cgpu._base.matrix import spans
from cgpu.backends._numba.entries.generator import layer_key, word
from cgpu.backends._numba.runtime.buffers import aligned_zeros
from cgpu.backends._numba.runtime.jit import helper, kernel, u64
from cgpu.backends._numba.runtime.threads import Span, run, split, task_count
from cgpu.backends._numba.simd.lanes import NARROW_LANES, fused, high_product, load, multiply_add, narrow_zeros, store

_LANES = NARROW_LANES
_PANEL_BYTES = 2**14  # of the right factor, which stays in L1
_BLOCK_BYTES = 2**16  # of the left one, which stays in L2 beside the sums
_SIGNS = np.array([1, -1], np.float32)


@helper
def _add_cell(key: Any, size: Any, column: int, cell: Any, sums: Any) -> None:
    bits = word(key, column)
    target = np.intp(high_product(bits, size)) * _LANES
    store(sums, target, multiply_add(_SIGNS[bits & u64(1)], cell, load(sums, target, cell)))


@kernel
def _add_block(
    key: Any, size: Any, top: int, width: int, left: Any, right: Any, line: int, panel: int, sums: Any
) -> None:
    """Two rows and four columns at a time. Each factor has a `line` of terms for each, and is padded with zeros."""
    like, columns = narrow_zeros(sums), len(right) // line
    for first in range(0, columns, panel):
        for row in range(0, len(left) // line, 2):
            for column in range(first, first + panel if first + panel < columns else columns, 4):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = like
                for term in range(0, line, _LANES):
                    upper, lower = load(left, row * line + term, like), load(left, (row + 1) * line + term, like)
                    x0, x1 = load(right, column * line + term, like), load(right, (column + 1) * line + term, like)
                    x2, x3 = (
                        load(right, (column + 2) * line + term, like),
                        load(right, (column + 3) * line + term, like),
                    )
                    a0, a1, a2, a3 = (
                        fused(upper, x0, a0),
                        fused(upper, x1, a1),
                        fused(upper, x2, a2),
                        fused(upper, x3, a3),
                    )
                    b0, b1, b2, b3 = (
                        fused(lower, x0, b0),
                        fused(lower, x1, b1),
                        fused(lower, x2, b2),
                        fused(lower, x3, b3),
                    )
                place = (top + row) * width + column
                _add_cell(key, size, place, a0, sums)
                _add_cell(key, size, place + 1, a1, sums)
                _add_cell(key, size, place + 2, a2, sums)
                _add_cell(key, size, place + 3, a3, sums)
                _add_cell(key, size, place + width, b0, sums)
                _add_cell(key, size, place + width + 1, b1, sums)
                _add_cell(key, size, place + width + 2, b2, sums)
                _add_cell(key, size, place + width + 3, b3, sums)


def _in_lanes(factor: np.ndarray, multiple: int) -> np.ndarray:
    """A factor of shape (examples, terms, count), rearranged to flat (count, terms, lanes)."""
    examples, terms, count = factor.shape
    out = aligned_zeros((count + -count % multiple, terms, _LANES), factor.dtype)
    out[:count, :, :examples] = factor.T
    return out.ravel()


def scatter_outer_products(S: Hashing, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The factors are float32, of shape (examples, terms, rows or columns), and S has one layer."""
    (examples, terms, height), width = left.shape, right.shape[2]
    line, groups = terms * _LANES, list(spans(examples, _LANES))
    panel, block = 4 * max(1, _PANEL_BYTES // (16 * line)), 2 * max(1, _BLOCK_BYTES // (8 * line))
    tasks = task_count(len(groups) * height * width * (2 + 0.2 * terms), deterministic=False)

    def add(task: tuple[Span, Span]) -> np.ndarray:
        group, (first, last) = slice(*task[0]), task[1]
        columns, sums = _in_lanes(right[group], 4), aligned_zeros((S.buckets, _LANES), left.dtype)
        for top, bottom in spans(last, block, first):
            rows = _in_lanes(left[group, :, top:bottom], 2)
            _add_block(*layer_key(S, 0), top, width, rows, columns, line, panel, sums.ravel())
        return sums

    parts = split(height, tasks // np.gcd(tasks, len(groups)), 2)
    sums = np.array(run(add, [(group, part) for group in groups for part in parts]))
    return sums.reshape(len(groups), len(parts), S.buckets, _LANES).sum(axis=1).mT.reshape(-1, S.buckets)[:examples]
