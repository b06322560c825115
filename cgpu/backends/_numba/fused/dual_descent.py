"""Dual coordinate descent for the SVM with the squared hinge loss, on a CSR or a dense matrix.

One visit to a row serves eight classes.

"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Matrix, Sparse, spans
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import aligned_zeros
from cgpu.backends._numba.runtime.jit import kernel, readonly, summing_kernel, u64, within
from cgpu.backends._numba.runtime.threads import Span, brief_runs, run
from cgpu.backends._numba.simd.lanes import NARROW_LANES, load, multiply_add, prefetch, store, zeros_of

_NEAR_MARGIN = -0.1  # the slack above which a row that is no support vector is still visited often
_AHEAD, _MOST_FETCHED, _LINE = 2, 256, 16  # rows; entries of a row that are fetched ahead, and of a cache line


@summing_kernel
def _squared_lengths(pointers: Any, columns: Any, values: Any, d: int, bias: float, out: Any) -> bool:
    """Write the rows' squared lengths, with the bias, and say whether all indices are in range."""
    for row in range(len(out)):
        total = bias * bias
        for k in range(pointers[u64(row)], pointers[u64(row + 1)]):
            total += values[u64(k)] * values[u64(k)]
        out[u64(row)] = total
    return within(columns, d)


@functools.cache
def _epoch_kernel(lanes: int, is_dense: bool) -> Any:
    """The rows of a dense X share one row of `columns`."""
    zeros = zeros_of(lanes)

    def epoch(
        pointers: Any, columns: Any, values: Any, bias: Any, lengths: Any, signed_costs: Any, order: Any, duals: Any,
        W: Any, spill: Any, gaps: Any, steps: Any,
    ) -> int:  # fmt: skip
        """Visit the rows in that order, and move those that are near a margin to its front. It gives their number.

        `gaps` gains each class's duality gap, as the rows were found. `steps` gets the squared length of each row's
        step.
        """
        like, one, last, near = zeros(W), np.float32(1), len(W) - lanes, 0
        for place in range(len(order)):
            row = order[u64(place)]
            soon, later = (
                order[u64(min(place + _AHEAD, len(order) - 1))],
                order[u64(min(place + 3 * _AHEAD, len(order) - 1))],
            )
            for array in (lengths, steps):
                prefetch(array, later)
            for array in (signed_costs, duals):
                prefetch(array, later * lanes)
            prefetch(pointers, later)
            for k in range(
                pointers[u64(soon)], min(pointers[u64(soon + 1)], pointers[u64(soon)] + _MOST_FETCHED), _LINE
            ):
                prefetch(values, k)
                prefetch(columns, 0 if is_dense else k)
            start, stop = pointers[u64(row)] + 0, pointers[u64(row + 1)] + 0
            own, indices = values[start:stop], columns if is_dense else columns[start:stop]
            a, b, c, d, whole = multiply_add(bias, load(W, last, like), like), like, like, like, len(own) - len(own) % 4
            for k in range(0, whole, 4):
                a = multiply_add(own[u64(k)], load(W, indices[u64(k)] * lanes, like), a)
                b = multiply_add(own[u64(k + 1)], load(W, indices[u64(k + 1)] * lanes, like), b)
                c = multiply_add(own[u64(k + 2)], load(W, indices[u64(k + 2)] * lanes, like), c)
                d = multiply_add(own[u64(k + 3)], load(W, indices[u64(k + 3)] * lanes, like), d)
            for k in range(whole, len(own)):
                a = multiply_add(own[u64(k)], load(W, indices[u64(k)] * lanes, like), a)
            store(spill, 0, multiply_add(one, multiply_add(one, a, b), multiply_add(one, c, d)))
            step_size, is_near = 0.0, False
            for lane in range(lanes):
                signed_cost, dual = signed_costs[u64(row * lanes + lane)], duals[u64(row * lanes + lane)]
                sign, cost = -1.0 if signed_cost < 0 else 1.0, abs(signed_cost)
                slack, softness = 1 - sign * spill[u64(lane)], 0.5 / cost if cost > 0 else 1e300
                moved = dual + (slack - softness * dual) / (lengths[u64(row)] + softness)
                moved, loss = moved if moved > 1e-200 else 0.0, cost * slack * slack if slack > 0 else 0.0
                gaps[u64(lane)] += loss + dual * (softness * dual / 2 - slack)
                duals[u64(row * lanes + lane)], spill[u64(lane)] = moved, sign * (moved - dual)
                step_size += (moved - dual) ** 2
                is_near |= (moved > 0) | ((slack > _NEAR_MARGIN) & (cost > 0))
            order[u64(near)] = row
            near += is_near
            steps[u64(row)] = step_size
            if step_size > 0:
                step = load(spill, 0, like)
                for k in range(len(own)):
                    cell = indices[u64(k)] * lanes
                    store(W, cell, multiply_add(own[u64(k)], step, load(W, cell, like)))
                store(W, last, multiply_add(bias, step, load(W, last, like)))
        return near

    return kernel(epoch, variant=(lanes, is_dense))


def dual_epoch(
    X: Matrix, signed_costs: np.ndarray, duals: np.ndarray, coefficients: np.ndarray, bias: float, is_hard: bool,
    seed: int, kept: dict[Any, Any], _: bool,
) -> np.ndarray:  # fmt: skip
    (n, d), classes = X.shape, duals.shape[1]
    structure = (X.rows, X.columns) if isinstance(X, Sparse) else (np.arange(n + 1) * d, np.arange(d, dtype=np.int32))
    arrays = *map(readonly, structure), readonly(X.values, X.dtype).ravel()
    if "squared lengths" not in kept:
        if not _squared_lengths(*arrays, d, bias, lengths := np.empty(n)):
            raise MalformedSparse
        kept["squared lengths"] = lengths
    lanes, row_nanoseconds = 1 if classes == 1 else NARROW_LANES, 50 + 10 * X.values.size / n
    epoch = functools.partial(_epoch_kernel(lanes, not X.sparse), *arrays, np.float32(bias), kept["squared lengths"])

    def descend(group: Span) -> np.ndarray:
        own, count, rng = slice(*group), group[1] - group[0], np.random.default_rng(seed)
        costs, variables, W = (_in_lanes(each[:, own], lanes) for each in (signed_costs, duals, coefficients))
        spill, gaps, steps = np.zeros(lanes, np.float32), np.zeros(lanes), np.zeros(n)

        def visit(rows: np.ndarray) -> np.ndarray:
            rng.shuffle(rows)
            state = variables.ravel(), W.ravel(), spill, gaps, steps
            runs = (rows[start:stop] for start, stop in brief_runs((0, len(rows)), row_nanoseconds))
            return np.concatenate([rows[:0], *(each[: epoch(costs.ravel(), each, *state)] for each in runs)])

        near, found = visit(np.arange(n)), gaps[:count].copy()
        for _ in range(min(2 * n // max(1, len(near)) - 2, tuning.MOST_NEAR_VISITS)):
            near = visit(near)
        # Rows that are nearly equal, but on opposite sides, creep on long after the others have converged.
        for _ in range(tuning.RESTLESS_ROUNDS * is_hard):
            if len(restless := np.flatnonzero(steps > tuning.RESTLESS * steps.mean())):
                visit(np.tile(restless, 2 * n // (tuning.RESTLESS * len(restless))))
                near = visit(near)
        duals[:, own], coefficients[:, own] = variables[:, :count], W[:, :count]
        return found

    return np.concatenate(run(descend, list(spans(classes, lanes))))


def _in_lanes(columns: np.ndarray, lanes: int) -> np.ndarray:
    if columns.shape[1] == lanes and columns.flags.c_contiguous:
        return columns
    out = aligned_zeros((len(columns), lanes), columns.dtype)
    out[:, : columns.shape[1]] = columns
    return out
