"""The matrix to be factorised, with the sums over its columns that every stage needs."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cgpu._base.faults import warn
from cgpu._base.types import BackendName
from cgpu._passes import Home, home_of
from cgpu._passes.homes.kronecker import Kronecker, core_of
from cgpu._passes.statistics import moments
from cgpu._passes.units import in_safe_unit

# The norm of the negative part over that of X. No nonnegative product can have a smaller relative error.
_NEGATIVE_WARNING, _NEGATIVE_ERROR = 0.1, 0.2
_NOISE_FRACTION = 0.3  # of a column's energy that is negative; pure noise has a half


class Data:
    def __init__(self, X: Home, known_moments: np.ndarray | None = None, unit: float = 1.0) -> None:
        """X is the user's matrix over `unit`."""
        self.X, self._known_moments, self.unit = X, known_moments, unit

    @classmethod
    def in_safe_unit(cls, X: Home) -> Data:
        X, unit, sums = in_safe_unit(X, moments)
        return cls(X, sums, unit)

    @functools.cached_property
    def _moments(self) -> np.ndarray:
        return moments(self.X) if self._known_moments is None else self._known_moments

    @property
    def squared_norms(self) -> np.ndarray:
        """The squared norm of each column."""
        return self._moments[1]

    @functools.cached_property
    def scales(self) -> np.ndarray:
        """What scales each column to unit l1 norm; 0 for columns of zeros or of noise, which cannot be anchors."""
        sizes, squared_norms, negatives = self._moments
        eligible = (sizes > 0) & (negatives <= _NOISE_FRACTION * squared_norms)
        return np.divide(1, sizes, out=np.zeros_like(sizes), where=eligible)

    def check_signs(self) -> None:
        _, squared_norms, negatives = self._moments.sum(axis=1)
        fraction = math.sqrt(negatives / (squared_norms or 1))
        message = (
            f"Negative values in data make up {fraction:.0%} of X's norm, and NMF needs nonnegative data; "
            "shift it, as in X - X.min(), or X + 273.15 for Celsius"
        )
        if fraction > _NEGATIVE_ERROR:
            raise ValueError(message)
        if fraction > _NEGATIVE_WARNING:
            warn(message)


@contextlib.contextmanager
def data_of(X: Any, backend: BackendName | None, by_core: bool = True) -> Iterator[Data]:
    """`by_core` replaces a Kronecker product by its core."""
    if by_core and isinstance(X, Kronecker):
        yield Data(*core_of(X, backend))
        return
    with home_of(X, backend) as home:
        yield Data.in_safe_unit(home)
