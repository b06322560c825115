"""X with each column clipped, shifted and scaled, entry by entry and a block at a time, so that it is never formed.

Only columns with few zeros are ever shifted, so a sparse X stays sparse.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cgpu._base.faults import check_structure
from cgpu._base.matrix import Dense, Matrix, Sparse, spans
from cgpu._base.types import Array, HomeArray
from cgpu._passes.dense.formulas import assign, evaluated
from cgpu._passes.home import Home, Part, Pass, add, new_home
from cgpu._passes.rows import block_height, entries_of, runs_of_rows
from cgpu.backends import without_repeats

from .view import View

Bounds = tuple[np.ndarray, ...]
"""None at all, or the least and the most of each column, in X's dtype."""

_SCALED_AT_ONCE = 2**18  # entries, each of which takes a copy of its index and of its factor


def _shifted(part: Part, X: Matrix, shift: Array) -> Matrix:
    if isinstance(X, Dense):
        return Dense(X.values.astype(X.dtype, copy=False) - shift)
    xp, (values, rows, columns) = part.backend.xp, entries_of(X)
    moved = xp.flatnonzero(shift)
    here = shift[columns] != 0
    chosen = Sparse("coo", (X.shape[0], len(moved)), values[here], rows[here], np.searchsorted(moved, columns[here]))
    block = part.backend.expand(chosen) - shift[moved]
    down, across = xp.arange(block.size) // max(1, len(moved)), xp.tile(moved, len(block))
    pairs = (values[~here], block.ravel()), (rows[~here], down), (columns[~here], across)
    values, rows, columns = map(np.concatenate, pairs)
    return Sparse("coo", X.shape, values, rows, columns)


def scaled_columns(X: Matrix, factors: Array) -> Matrix:
    if isinstance(X, Dense):
        return Dense(X.values.astype(X.dtype, copy=False) * factors)
    check_structure(X)
    columns = X.coordinates()[1] if X.layout == "csc" else X.columns[: X.used]
    values = X.values.astype(X.dtype)
    for start, stop in spans(len(columns), _SCALED_AT_ONCE):
        values[start:stop] *= factors[columns[start:stop]]
    return replace(X, values=values)


def _clipped(X: Matrix, lows: Array, highs: Array) -> Matrix:
    """X within those bounds, less what a zero would become. So a zero stays one."""

    def clip(values: Array, lows: Array, highs: Array) -> Array:
        within = np.minimum(np.maximum(values, lows), highs) - np.minimum(np.maximum(0, lows), highs)
        return np.where(abs(values) < np.inf, within, values)  # infinity must not be clipped away

    if isinstance(X, Dense):
        return Dense(evaluated(clip, X.values.astype(X.dtype, copy=False), lows, highs))
    check_structure(X)
    X = without_repeats(X)
    columns = X.coordinates()[1] if X.layout == "csc" else X.columns[: X.used]
    values = X.values.astype(X.dtype)
    for start, stop in spans(len(columns), _SCALED_AT_ONCE):
        own = columns[start:stop]
        assign(values[start:stop], clip, values[start:stop], lows[own], highs[own])
    return replace(X, values=values)


def _adjusted(part: Part, X: Matrix, both: Array, *, shifts: bool, scales: bool) -> Matrix:
    """`(X - shift) * factors`. `both` has a shift and a factor for each column, and maybe two bounds."""
    X = _clipped(X, both[:, 2], both[:, 3]) if both.shape[1] > 2 else X
    X = _shifted(part, X, both[:, 0]) if shifts else X
    return scaled_columns(X, both[:, 1]) if scales else X


def _adjuster(shift: np.ndarray, factors: np.ndarray) -> Callable[[Part, Matrix, Array], Matrix]:
    return functools.partial(_adjusted, shifts=bool(shift.any()), scales=bool((factors != 1).any()))


class _Adjusted(View):
    """`(X - shift) * factors`, whose parts are blocks of the parts of X. With `transposed`, it is the transpose."""

    def __init__(
        self, X: Home, shift: np.ndarray, factors: np.ndarray, bounds: Bounds, *, transposed: bool = False
    ) -> None:
        self._bounds = bounds
        self._X, self._shift, self._factors, self._transposed = X, shift, factors, transposed
        super().__init__(X.T if transposed else X)

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        # The step may be pickled, and so must not refer to this home.
        transposed, sparse, row_operands = self._transposed, self.sparse, len(by_rows)
        adjust = _adjuster(self._shift, self._factors)
        stacks_rows = work.output is not None and work.output.axis == 0
        combine = add if work.output else work.combine

        def blocks_of(part: Part, both: Array) -> Iterator[tuple[slice, Matrix]]:
            n, d = part.matrix.shape
            filled_by_shifts = int(np.count_nonzero(both[:, 0])) * (d if transposed else n)
            entries_in_a_row = (part.matrix.values.size + filled_by_shifts) // n if sparse else d
            for rows, run in runs_of_rows(part.matrix, block_height(entries_in_a_row)):
                yield rows, adjust(part, run.T, both[rows]).T if transposed else adjust(part, run, both)

        def step(part: Part, *operands: Array) -> Any:
            both, operands = (operands[0], operands[1:]) if transposed else (operands[-1], operands[:-1])
            results = []
            for rows, block in blocks_of(part, both):
                piece = replace(part, matrix=block, top=part.top + rows.start, where=part.where.shifted(rows.start, 0))
                own_rows = [operand[rows] for operand in operands[:row_operands]]
                results.append(work.step(piece, *own_rows, *operands[row_operands:]))
                if len(results) > 1 and not stacks_rows:
                    results = [combine(*results)]
            return results[0] if len(results) == 1 else np.concatenate(results)

        both = np.column_stack([self._shift, self._factors, *self._bounds])
        work_on_blocks = replace(work, step=step, needs="cells" if work.needs == "sums" else work.needs)
        if transposed:
            return self.base.traverse(work_on_blocks, [both, *by_rows], by_columns)
        return self.base.traverse(work_on_blocks, by_rows, [*by_columns, both])

    def divided_by(self, unit: float) -> Home:
        return _Adjusted(
            self._X, self._shift, self._factors / self.dtype.type(unit), self._bounds, transposed=self._transposed
        )

    @functools.cached_property
    def T(self) -> _Adjusted:
        return _Adjusted(self._X, self._shift, self._factors, self._bounds, transposed=not self._transposed)


def adjusted(X: Home, shift: np.ndarray, factors: np.ndarray | None = None, bounds: Bounds = ()) -> Home:
    """`(X - shift) * factors`, after any clipping. A sparse X in memory is adjusted once, in a copy of its values."""
    shift = shift.astype(X.dtype)
    factors = np.ones_like(shift) if factors is None else factors.astype(X.dtype)
    if X.passes_are_costly or not X.sparse:
        return _Adjusted(X, shift, factors, bounds)

    def step(part: Part, both: Array) -> Matrix:
        return _adjuster(shift, factors)(part, part.matrix, both)

    return new_home(X.run(Pass(step), by_columns=[np.column_stack([shift, factors, *bounds])]), X.setting)
