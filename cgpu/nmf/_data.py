"""The matrix to be factorised, with the sums over its columns that every stage needs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from cgpu._base.faults import NotFinite, warn
from cgpu._base.types import Array, BackendName
from cgpu._passes import Effort, Home, home_of, run_algorithm
from cgpu._passes.dense.formulas import evaluated, same, total
from cgpu._passes.homes.kronecker import Kronecker, core_of
from cgpu._passes.statistics import Moments, moments
from cgpu._passes.views.mapped import mapped
from cgpu._passes.views.units import has_tiny_column, in_column_units, in_safe_unit, unchecked_moments

# The norm of the negative part over that of X. No nonnegative product can have a smaller relative error.
_NEGATIVE_WARNING, _NEGATIVE_ERROR = 0.1, 0.2
_NOISE_FRACTION = 0.3  # of a column's energy that is negative; pure noise has a half
_GUESSED_K, _USUAL_ITERATIONS, _SEARCHED_PROBLEMS = 10, 50, 15_000

Result = TypeVar("Result")


def without_nan(values: Array) -> Array:
    """Return a copy with zeros in place of NaN."""
    return evaluated(lambda x: np.where(x == x, x, 0), values)


class Data:
    def __init__(self, X: Home, known_moments: Moments | None = None, unit: float = 1.0) -> None:
        """Describe X. X is the user's matrix over `unit`. The sums are in the memory that its results go to."""
        self.X, self._known_moments, self.unit = X, known_moments, unit
        self._undivided = X
        self.with_missing: Home | None = None
        """If X has missing values, this has NaN for them, and `X` has zeros."""

    @classmethod
    def omitting_nan(cls, X: Home) -> Data:
        """Return the data of an X in which NaN marks a missing value."""
        try:
            return cls.in_safe_unit(X)
        except NotFinite:
            data = cls.in_safe_unit(mapped(X, without_nan))
        data.with_missing = X if data.unit == 1 else X.divided_by(data.unit)
        return data

    @classmethod
    def in_safe_unit(cls, X: Home) -> Data:
        divided, unit, sums = in_safe_unit(X, "memory")
        data = cls(divided, sums, unit)
        data._undivided = X
        return data

    def with_every_column_in_range(self) -> Data:
        """Return the data with a unit for each column, if one for all hides some.

        A selector may see only directions.
        """
        # Squares of float32 values cannot underflow in the float64 sums, so only a unit can hide such a column.
        if self.unit == 1 and not (self.X.dtype == np.float64 and has_tiny_column(self._moments, self.X.dtype)):
            return self
        return Data(in_column_units(self._undivided, unchecked_moments(self._undivided))[0])

    @functools.cached_property
    def _moments(self) -> Moments:
        return moments(self.X, "memory") if self._known_moments is None else self._known_moments

    @property
    def squared_norms(self) -> Array:
        """The squared norm of each column."""
        return self._moments.squared_norms

    @functools.cached_property
    def total(self) -> float:
        """‖X‖²."""
        return total(same, self.squared_norms)

    @property
    def column_masses(self) -> Array:
        """The sum of each column's absolute values."""
        return self._moments.absolute_sums

    @functools.cached_property
    def mass(self) -> float:
        return total(same, self.column_masses)

    @property
    def has_negatives(self) -> bool:
        return total(same, self._moments.negative_squares) > 0

    def seen_as(self, X: Home) -> Data:
        """Return the same data in another form."""
        return Data(X, self._moments, self.unit)

    @functools.cached_property
    def scales(self) -> Array:
        """What scales each column to unit l1 norm; 0 for columns of zeros or of noise, which cannot be anchors."""

        def scale(sizes: Array, squared_norms: Array, negatives: Array) -> Array:
            eligible = (sizes > 0) & (negatives <= _NOISE_FRACTION * squared_norms)
            return eligible / np.where(eligible, sizes, 1)

        return evaluated(scale, self.column_masses, self.squared_norms, self._moments.negative_squares)

    def check_signs(self) -> None:
        fraction = math.sqrt(total(same, self._moments.negative_squares) / (self.total or 1))
        message = (
            f"Negative values in data make up {fraction:.0%} of X's norm, and NMF needs nonnegative data; "
            "shift it, as in X - X.min(), or X + 273.15 for Celsius"
        )
        if fraction > _NEGATIVE_ERROR:
            raise ValueError(message)
        if fraction > _NEGATIVE_WARNING:
            warn(message)


def effort_for(k: int | None, iterations: int, n: int, d: int) -> Effort:
    """Return the sketch and the passes around it, the iterations, and one nonnegative least-squares problem for each
    column.
    """
    k = min(k or _GUESSED_K, n, d)
    return Effort(vectors=150 + 2 * k * iterations, problems=d + _SEARCHED_PROBLEMS, variables=k)


def run_on_data(
    algorithm: Callable[[Data], Result], X: Any, backend: BackendName | None, k: int | None, *, fits: int = 0,
    by_core: bool = False, transposed: bool = False, omits_nan: bool = False,
) -> Result:  # fmt: skip
    """Run a solver on X.

    `by_core` takes a Kronecker product's core. `k` and the iterative `fits` only help to choose a backend.
    """
    if by_core and isinstance(X, Kronecker):
        return algorithm(Data(*core_of(X, backend)))
    effort = functools.partial(effort_for, k, _USUAL_ITERATIONS * fits)
    home = home_of(X, backend, transposed=transposed, effort=effort)
    prepare = Data.omitting_nan if omits_nan else Data.in_safe_unit
    return run_algorithm(lambda home: algorithm(prepare(home)), home, "NMF")
