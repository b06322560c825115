"""Dual coordinate descent for the SVM with the squared hinge loss, on a CSR. One visit to a row serves eight classes.

The weights are float32, and the figures by which it stops are estimates. The caller verifies its result.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.matrix import Sparse, spans
from cgpu._base.progress import fraction_of_the_way
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import aligned_zeros
from cgpu.backends._numba.runtime.jit import kernel, readonly, summing_kernel, u64
from cgpu.backends._numba.runtime.threads import Span, brief_runs, run
from cgpu.backends._numba.simd.lanes import NARROW_LANES, load, multiply_add, prefetch, store, zeros_of
from cgpu.backends._protocol import Report

_NEAR_MARGIN = -0.1  # the slack above which a row that is no support vector is still visited often


@summing_kernel
def _squared_lengths(pointers: Any, columns: Any, values: Any, d: int, out: Any) -> bool:
    """Write the rows' squared lengths, with their last entry of 1, and say whether all indices are in range."""
    outside = False
    for row in range(len(out)):
        total = 1.0
        for k in range(pointers[u64(row)], pointers[u64(row + 1)]):
            total += values[u64(k)] * values[u64(k)]
            outside |= u64(columns[u64(k)] + 0) >= u64(d)
        out[u64(row)] = total
    return not outside


@functools.cache
def _epoch_kernel(lanes: int) -> Any:
    zeros = zeros_of(lanes)

    def epoch(
        pointers: Any, columns: Any, values: Any, lengths: Any, signed_costs: Any, order: Any, duals: Any, W: Any,
        spill: Any, sums: Any, steps: Any,
    ) -> int:  # fmt: skip
        """Visit the rows in that order, and move those that are near a margin to its front. It gives their number.

        `sums` gains each class's loss, and then each one's duality gap, as the rows were found. `steps` gets the
        squared length of each row's step.
        """
        like, one, last, near = zeros(W), np.float32(1), len(W) - lanes, 0
        for place in range(len(order)):
            row = order[u64(place)]
            later = pointers[u64(order[u64(place + 2 if place + 2 < len(order) else place)])]
            prefetch(columns, later)
            prefetch(values, later)
            k, stop = pointers[u64(row)] + 0, pointers[u64(row + 1)]
            even, odd = load(W, last, like), like
            while k + 1 < stop:
                even = multiply_add(values[u64(k)], load(W, columns[u64(k)] * lanes, like), even)
                odd = multiply_add(values[u64(k + 1)], load(W, columns[u64(k + 1)] * lanes, like), odd)
                k += 2
            if k < stop:
                even = multiply_add(values[u64(k)], load(W, columns[u64(k)] * lanes, like), even)
            store(spill, 0, multiply_add(one, even, odd))
            step_size, is_near = 0.0, False
            for lane in range(lanes):
                signed_cost, dual = signed_costs[u64(row * lanes + lane)], duals[u64(row * lanes + lane)]
                sign, cost = -1.0 if signed_cost < 0 else 1.0, abs(signed_cost)
                slack, softness = 1 - sign * spill[u64(lane)], 0.5 / cost if cost > 0 else 1e300
                moved = dual + (slack - softness * dual) / (lengths[u64(row)] + softness)
                moved, loss = moved if moved > 1e-200 else 0.0, cost * slack * slack if slack > 0 else 0.0
                sums[u64(lane)] += loss
                sums[u64(lanes + lane)] += loss + dual * (softness * dual / 2 - slack)
                duals[u64(row * lanes + lane)], spill[u64(lane)] = moved, sign * (moved - dual)
                step_size += (moved - dual) ** 2
                is_near |= (moved > 0) | ((slack > _NEAR_MARGIN) & (cost > 0))
            order[u64(near)] = row
            near += is_near
            steps[u64(row)] = step_size
            if step_size > 0:
                step = load(spill, 0, like)
                for k in range(pointers[u64(row)], stop):
                    cell = columns[u64(k)] * lanes
                    store(W, cell, multiply_add(values[u64(k)], step, load(W, cell, like)))
                store(W, last, multiply_add(one, step, load(W, last, like)))
        return near

    return kernel(epoch, variant=(lanes,))


def dual_descent(
    X: Sparse, signed_costs: np.ndarray, tol: float, most_epochs: int, seed: int, report: Report
) -> tuple[np.ndarray, np.ndarray, int]:
    """`Backend.dual_descent`."""
    (n, d), classes, lengths = X.shape, signed_costs.shape[1], np.empty(X.shape[0])
    with np.errstate(over="ignore"):
        arrays = readonly(X.rows), readonly(X.columns), readonly(X.values, np.dtype(np.float32))
    if not _squared_lengths(*arrays, d, lengths):
        raise MalformedSparse
    lanes, planes, duals = 1 if classes == 1 else NARROW_LANES, np.empty((d + 1, classes)), np.empty((n, classes))

    row_nanoseconds = 50 + 10 * len(X.values) / n

    def descend(group: Span) -> int:
        count, rng, own = group[1] - group[0], np.random.default_rng(seed), np.zeros((2, n, lanes))
        own[0, :, :count] = signed_costs[:, slice(*group)]
        W, spill, sums = (
            aligned_zeros((d + 1, lanes), np.dtype(np.float32)),
            np.zeros(lanes, "f4"),
            np.zeros((2, lanes)),
        )

        steps = np.zeros(n)

        def visit(rows: np.ndarray) -> np.ndarray:
            rng.shuffle(rows)
            sums.fill(0)
            state = own[1].ravel(), W.ravel(), spill, sums.ravel(), steps
            runs = (rows[start:stop] for start, stop in brief_runs((0, len(rows)), row_nanoseconds))
            near = [each[: _epoch_kernel(lanes)(*arrays, lengths, own[0].ravel(), each, *state)] for each in runs]
            return np.concatenate([rows[:0], *near])

        shortfalls: list[float] = []
        while len(shortfalls) < most_epochs:
            near = visit(np.arange(n))
            with np.errstate(all="ignore"):  # at the optimum, the objective is half the sum of the duals
                shortfalls.append(float((sums[1] / (tol * own[1].sum(axis=0) / 2))[:count].max()))
            done = fraction_of_the_way(shortfalls[0], shortfalls[-1], tuning.DUAL_AIM)
            report(len(shortfalls), "objective", float(own[1].sum()) / 2, done)
            if not tuning.DUAL_AIM < shortfalls[-1] < math.inf or _is_hopeless(shortfalls, most_epochs):
                break
            for _ in range(min(2 * n // max(1, len(near)) - 2, tuning.MOST_NEAR_VISITS)):
                near = visit(near)
            # Rows that are nearly equal, but on opposite sides, creep on long after the others have settled.
            for _ in range(tuning.RESTLESS_ROUNDS * (len(shortfalls) >= tuning.EASY_EPOCHS)):
                if len(restless := np.flatnonzero(steps > tuning.RESTLESS * steps.mean())):
                    visit(np.tile(restless, 2 * n // (tuning.RESTLESS * len(restless))))
                    near = visit(near)
        planes[:, slice(*group)], duals[:, slice(*group)] = W[:, :count], own[1, :, :count]
        return len(shortfalls)

    return planes, duals, max(run(descend, list(spans(classes, lanes))))


def _is_hopeless(shortfalls: list[float], most_epochs: int) -> bool:
    """Whether, at the rate of the later half of the epochs so far, twice the rest of them would not do."""
    if (done := len(shortfalls)) < tuning.TRIAL_EPOCHS:
        return False
    rate = math.log(min(shortfalls[: done // 2]) / min(shortfalls)) / (done - done // 2)
    return 2 * rate * (most_epochs - done) < math.log(min(shortfalls))
