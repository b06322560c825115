"""With the components fixed, each sample is a convex problem of its own. This solves each, and measures its loss."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cgpu._base.matrix import Matrix, on_host
from cgpu._base.types import Array
from cgpu._passes import Home, Part, Pass, Rows
from cgpu._passes.dense.formulas import as_row_major, assign, cast, evaluated, largest, row_major, same, total
from cgpu._passes.dense.interior_point import COLD_GAP, WARM_GAP, minimise_each
from cgpu._passes.entries import independent_calls
from cgpu._passes.iteration import warn_of_no_convergence
from cgpu._passes.rows import canonical, narrowed, runs_of_rows
from cgpu.nmf._data import without_nan

from .missing import Incomplete
from .problem import Penalty
from .samples import Block

if TYPE_CHECKING:
    from .loss import Loss

_FLOAT64 = np.dtype(np.float64)
_ENTRIES_OF_A_RUN = 2**18  # on the host; they stay in cache, and hide the Python between two kernels
_RUNS_AT_ONCE = 32
_LEAST_SHARE = 1e-7  # with less, float64 could not meet the stopping test


def _for_each_run(part: Part, X: Matrix, cells_per_row: int, function: Callable[[slice, Matrix], None]) -> None:
    """Call the function for runs of X's rows, on several threads where the backend has them."""
    n, cells = X.shape[0], part.backend.workspace_cells
    entries = _ENTRIES_OF_A_RUN if on_host(X) else cells
    height = max(1, min(cells // (4 * cells_per_row), entries * n // max(1, X.values.size)))
    runs = runs_of_rows(X, -(-n // -(-n // height)))

    def call(run: tuple[slice, Matrix]) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            function(*run)

    while batch := list(itertools.islice(runs, _RUNS_AT_ONCE)):
        independent_calls(part.backend, call, batch)


def row_sums(part: Part, X: Matrix, values: Array) -> Array:
    """Return the sum of each row, in float64, of a matrix that has X's structure and those values."""
    if not values.size:
        return part.backend.xp.zeros(X.shape[0])
    return part.backend.multiply(replace(X, values=values).T, part.backend.xp.ones((X.shape[1], 1)))[:, 0]


def share_beside_largest(sums: Array, squares: Array) -> Array:
    """Return, from the sums of some terms and of their squares, about the share that is left
    without the largest term.
    """
    return evaluated(
        lambda sums, squares: np.maximum(1 - np.sqrt(squares) / (sums + (sums == 0)), _LEAST_SHARE), sums, squares
    )


def _data_terms(part: Part, loss: Loss, X: Matrix) -> Array:
    return row_sums(part, X, loss.data_terms(cast(X.values, _FLOAT64)))


def kept_data_terms(block: Block, loss: Loss) -> Array:
    """Return each sample's sum of the loss's `data_terms` over its observed values."""
    if "data terms" not in block.kept:
        part = block.part
        out = part.backend.xp.empty(part.matrix.shape[0])

        def measure(rows: slice, run: Matrix) -> None:
            run = canonical(run)
            run = replace(run, values=without_nan(run.values)) if block.incomplete else run
            assign(out[rows], same, _data_terms(part, loss, run))

        _for_each_run(part, part.matrix, 1, measure)
        block.kept["data terms"] = out
    return block.kept["data terms"]


def _sum_of_terms(of_data: Array, fitted: Array) -> Array:
    return np.maximum(of_data + fitted, 0)


def losses_of(block: Block, loss: Loss, weights: Array, components: Array, summary: Array) -> Array:
    """Return each sample's loss. The factors are in float64."""
    part, out = block.part, block.part.backend.xp.empty(len(weights))
    known = None if block.incomplete else kept_data_terms(block, loss)

    def measure(rows: slice, run: Matrix) -> None:
        run, table = narrowed(run, components)
        of_data = _data_terms(part, loss, run) if known is None else known[rows]
        assign(out[rows], _sum_of_terms, of_data, loss.fitted_terms(part, run, weights[rows], table, summary))

    _for_each_run(part, block.matrix, components.shape[1], measure)
    return out


def total_loss(X: Home, loss: Loss, weights: Array, components: Array) -> float:
    """Return the loss of given factors on an X in memory. Missing values add none."""
    weights, components = (as_row_major(each, _FLOAT64) for each in (weights, components))

    def step(part: Part) -> float:
        incomplete = Incomplete(part, part.matrix, _FLOAT64)
        incomplete.fill(weights, components)
        block = Block(part, incomplete.matrix, incomplete, {})
        return total(same, losses_of(block, loss, weights, components, loss.summary(components)))

    return X.run(Pass(step))


def _solved(
    part: Part, X: Matrix, loss: Loss, table: Array, summary: Array, penalty: Penalty, near: Array | None,
    has_missing: bool,
) -> tuple[Array, Array, bool]:  # fmt: skip
    """Return the weights and the losses of some samples, and whether all converged."""
    incomplete = Incomplete(part, X, _FLOAT64) if has_missing else None
    X = incomplete.matrix if incomplete else replace(X, values=cast(X.values, _FLOAT64))
    missing = incomplete.pattern if incomplete and len(incomplete.pattern.values) else None
    objectives, guess = loss.objectives(part, X, missing, table, summary, penalty)
    start = (guess() if near is None else near).T
    start = row_major(
        evaluated(lambda x, scales: x * (scales > 0) / (scales + (scales == 0)), start, objectives.scales)
    )
    weights, converged = minimise_each(part.backend, objectives, start, COLD_GAP if near is None else WARM_GAP)
    weights = row_major(weights)
    if incomplete:
        incomplete.fill(weights, table)
    terms = _data_terms(part, loss, X), loss.fitted_terms(part, X, weights, table, summary)
    return weights, evaluated(_sum_of_terms, *terms), converged


def solved_one_by_one(
    X: Home, loss: Loss, components: Array, penalty: Penalty, near: Array | None, *, has_missing: bool
) -> tuple[Array, Array]:
    """Return the best weights of X's rows, and their losses without the penalty, in float64. It takes one pass.

    Weights that are `near` the best only save time.
    """
    k, summary = components.shape[1], loss.summary(components)

    def step(part: Part, near: Array | None = None) -> Array:
        out, whole, own_summary = (
            part.backend.xp.empty((part.matrix.shape[0], k + 2)),
            part.put(components),
            part.put(summary),
        )
        # A few entries read a few rows of the components, which are converted after they have been picked.
        whole = whole if part.matrix.values.size < len(whole) else as_row_major(whole, _FLOAT64)

        def solve(rows: slice, run: Matrix) -> None:
            run, table = narrowed(canonical(run), whole)
            problem = loss, as_row_major(table, _FLOAT64), own_summary, penalty, None if near is None else near[rows]
            weights, losses, converged = _solved(part, run, *problem, has_missing)
            assign(out[rows, :k], same, weights)
            assign(out[rows, k], same, losses)
            assign(out[rows, k + 1], same, float(not converged))

        _for_each_run(part, part.matrix, k * k, solve)
        return out

    found = X.run(Pass(step, Rows(0, k + 2, _FLOAT64, "memory"), needs="rows"), [] if near is None else [near])
    if not np.isfinite(total(same, found[:, k])):
        raise ValueError("the weights have overflowed; scale X and the components to sizes nearer to 1")
    if largest(same, found[:, k + 1]):
        warn_of_no_convergence("the weights of some samples did not converge; remove components that are nearly equal")
    return found[:, :k], found[:, k]
