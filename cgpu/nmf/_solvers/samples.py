"""X as the iterations see it: a row for each sample, in the quickest form, and without its empty features."""

from __future__ import annotations

import functools
import math
import weakref
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cgpu._base.matrix import Matrix, Sparse, on_host, to_host
from cgpu._base.types import Array
from cgpu._passes import Home, Part, Pass
from cgpu._passes.dense.formulas import assign, cast, evaluated, largest, same, total
from cgpu._passes.rows import by_rows
from cgpu._passes.statistics import moments, stored_entries
from cgpu._passes.store import PartStore
from cgpu._passes.views.units import is_safe
from cgpu.nmf._data import Data

from .missing import Incomplete

_LEAST_SINGLE_TOL = 1e-6  # float32 cannot show that factors have converged more finely
_FEW_CELLS = 2**12  # of an X on which float32 would save nothing
_FEW_ENTRIES = 2**15  # of a float64 X, likewise
_OUTLIERS, _FAR_OUT = 3, 4  # so many rows may each have more than so many times the mass of the next
_RENUMBERED_AT_ONCE = 2**20


def _cap(masses: Array) -> float | None:
    """Return the most mass with which a row counts in the stopping test, if any has more.

    An outlier would hide the others.
    """
    cap = top = largest(same, masses)
    for _ in range(_OUTLIERS):
        cap = largest(lambda mass, cap: mass * (mass < cap), masses, cap) or cap
    return _FAR_OUT * cap if top > _FAR_OUT * cap else None


def emphasis_for(masses: Array, cap: float | None) -> Array | None:
    return None if cap is None else evaluated(lambda mass, cap: cap / np.maximum(mass, cap), masses, cap)


def _renumbered(X: Matrix, numbers: np.ndarray, count: int) -> Matrix:
    if not isinstance(X := by_rows(X), Sparse):
        return replace(X, values=X.values[:, np.flatnonzero(np.diff(numbers, append=count))])
    columns = np.empty(len(X.columns), X.columns.dtype)
    for start in range(0, len(columns), _RENUMBERED_AT_ONCE):
        run = slice(start, start + _RENUMBERED_AT_ONCE)
        columns[run] = numbers[X.columns[run]]
    return Sparse("csr", (X.shape[0], count), X.values, X.rows, columns)


@dataclass
class Block:
    """A part's samples, ready for an iteration."""

    part: Part
    matrix: Matrix
    incomplete: Incomplete | None
    """If values may be missing, this fills them in `matrix`."""
    kept: dict[Any, Any]
    """What stays with these samples between passes."""

    def masses(self, dtype: np.dtype) -> Array:
        """Return a column with each sample's sum."""
        if (key := ("masses", dtype)) not in self.kept:
            xp, (n, d) = self.part.backend.xp, self.matrix.shape
            has_entries = self.matrix.values.size
            self.kept[key] = (
                self.part.backend.multiply(self.matrix.T, xp.ones((d, 1), dtype))
                if has_entries
                else xp.zeros((n, 1), dtype)
            )
        return self.kept[key]


@dataclass(frozen=True)
class Preparation:
    """What turns a part into a `Block`. It goes to Dask's workers."""

    store: PartStore
    numbers: np.ndarray | None
    """Each feature's number among those that are used, if the parts still have the others."""
    features: int
    has_missing: bool
    stays_in_memory: bool

    def block(self, part: Part, dtype: np.dtype) -> Block:
        X, kept = part.matrix, self.store.of(part)
        X = X if self.numbers is None else _renumbered(X, self.numbers, self.features)
        if self.has_missing:
            incomplete = kept.get("incomplete")
            if incomplete is None or incomplete.matrix.values.dtype != dtype:
                incomplete = Incomplete(part, X, dtype)
            kept["incomplete"] = incomplete if self.stays_in_memory else None
            return Block(part, incomplete.matrix, incomplete, kept)
        X = by_rows(X) if isinstance(X, Sparse) and X.layout == "coo" else X
        if not on_host(X) and X.dtype.itemsize > dtype.itemsize:
            X = replace(X, values=cast(X.values, dtype))
        return Block(part, X, None, kept)


class Samples:
    """The rows of `data.X.T`. The solvers' components have a row for each feature that is not left out."""

    def __init__(self, data: Data, tol: float) -> None:
        self.data, self.tol, self._homes = data, tol, dict[np.dtype, Home]()
        self.X = (data.with_missing or data.X).T
        self.entries = stored_entries(self.X)
        may_round = (
            tol >= _LEAST_SINGLE_TOL
            and self.entries >= _FEW_ENTRIES
            and is_safe(data.squared_norms, np.dtype(np.float32))
        )
        is_single = math.prod(self.X.shape) > _FEW_CELLS and (may_round or self.X.dtype == np.float32)
        self.dtype = np.dtype(np.float32 if is_single else np.float64)
        """In which the iterations begin."""
        self.fits = weakref.WeakSet[Any]()
        """Those whose weights the parts must keep."""

        masses, self._used, self._numbers = moments(data.X.T, "memory").absolute_sums, None, None
        is_wide_and_empty = self.X.sparse and 2 * total(np.greater, masses, 0) <= len(masses)
        if is_wide_and_empty and data.mass and not data.with_missing and self.X.setting.execution.backend != "cuda":
            self._used = np.flatnonzero(masses)
            # A stored zero in an empty feature may go anywhere.
            self._numbers = np.minimum(np.cumsum(masses > 0) - (masses > 0), len(self._used) - 1).astype(np.int32)
            masses = masses[self._used]
        self.feature_masses = masses[:, None]
        self.feature_emphasis, self.sample_cap = (
            emphasis_for(self.feature_masses, _cap(masses)),
            _cap(data.column_masses),
        )
        numbers = self._numbers if self.X.passes_are_costly else None
        self.preparation = Preparation(
            PartStore(self.X), numbers, len(masses), bool(data.with_missing), not self.X.passes_are_costly
        )

    @functools.cached_property
    def _compact(self) -> Home:
        X, numbers, count = self.X, self._numbers, len(self.feature_masses)
        if numbers is None or X.passes_are_costly:
            return X
        return X.sibling(X.run(Pass(lambda part: _renumbered(part.matrix, numbers, count))), X.setting)

    def home(self, dtype: np.dtype) -> Home:
        """Return X for iterations in that dtype."""
        if dtype not in self._homes:
            self._homes[dtype] = self._compact.for_many_passes(single=dtype == np.float32, both_ways=True)
        return self._homes[dtype]

    def for_a_start(self) -> Data:
        """Return the data in its quickest form that has no NaN. `restricted` takes a start that was found for it."""
        return self.data if self.data.with_missing else self.data.seen_as(self.home(self.dtype).T)

    def only_used(self, rows: Any) -> Any:
        """Return some of X's rows on the host, without the features that are left out."""
        return rows if self._used is None else rows[:, self._used]

    def restricted(self, components: Array) -> Array:
        """Return components for the solvers, in their dtype, from ones that may have a row for each of X's features."""
        if self._used is not None and len(components) > len(self._used):
            components = components[self._used]
        components = self.X.collect(components)
        out = np.empty_like(components, self.dtype, "C")
        return assign(out, lambda entry, mass: entry * (mass > 0), components, self.feature_masses)

    def expanded(self, components: Array) -> Array:
        """Return the solvers' components with a row for each of X's features."""
        if self._used is None:
            return components
        out = np.zeros((self.X.shape[1], components.shape[1]), components.dtype)
        out[self._used] = to_host(components)
        return out
