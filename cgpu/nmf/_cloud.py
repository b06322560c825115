"""The columns of X as a cloud of points, seen through a compression."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from .._operators import KINDS, CountGauss, Gaussian, Sketch
from .._passes import Passes
from .._range_finder import find_range
from ..backends._generator import word

COMPRESSIONS = ("countgauss", "gaussian", "power", "qr", None)

_POWER_ITERATIONS = 2
_SMALL_WORK = 2**28
_AMPLE_BUCKETS = 2**40
_NOISE_SHARE = 0.3  # of a column's energy that is negative; pure noise has a half


def unit_scales(moments: np.ndarray) -> np.ndarray:
    """What scales each column to unit l1 norm; 0 for columns of zeros or of noise, which cannot be anchors."""
    sizes, squares, negatives = moments
    eligible = (sizes > 0) & (negatives <= _NOISE_SHARE * squares)
    return np.divide(1, sizes, out=np.zeros_like(sizes), where=eligible)


@dataclass
class Cloud:
    points: Passes
    """One column for each of X's, with nearly the same lengths and angles."""
    scales: np.ndarray
    """From X itself, since a signed sketch does not keep l1 norms."""
    tolerance: float
    """The relative distance below which two directions count as one."""

    def take(self, indices: np.ndarray) -> np.ndarray:
        return self.points.columns(np.asarray(indices)).astype(np.float64, copy=False)

    def along(self, direction: np.ndarray) -> np.ndarray:
        products = self.points.inner(direction.astype(self.points.dtype)[:, None])
        return products[0].astype(np.float64, copy=False)

    @property
    def squares(self) -> np.ndarray:
        return self.points.moments[1]

    def compact(self, indices: np.ndarray) -> np.ndarray:
        """Some of the points, in no more coordinates than there are points."""
        if self.points.shape[0] <= len(indices) and not self.points.sparse:
            return self.take(indices)
        return self.points.triangular_factor(indices)

    def restricted(self, points: np.ndarray, indices: np.ndarray) -> Cloud:
        return Cloud(self.points.for_host_array(points), self.scales[indices], self.tolerance)


class Compression:
    """One way of compressing one X: its cloud, and as many random projections of it as voting needs."""

    def __init__(
        self, X: Passes, method: str | None, size: int, seed: int, nonzeros: int | None, may_add_buckets: bool
    ) -> None:
        self.X, self.method, self.size, self.seed = X, method, size, seed
        self.nonzeros, self.may_add_buckets = nonzeros or 1, may_add_buckets and nonzeros is None
        self.scales = unit_scales(X.moments)
        self.tolerance = 2e-5 if X.dtype == np.float32 else 1e-7

    @property
    def is_random(self) -> bool:
        return self.method in KINDS

    @property
    def may_collide(self) -> bool:
        return self.method == "countgauss" and not self._has_ample_buckets(self.size)

    def _has_ample_buckets(self, size: int) -> bool:
        """Two sparse anchors that share a bucket look alike. Where it costs little, none will."""
        return self.may_add_buckets and size * self.X.shape[0] * self.X.shape[1] <= _SMALL_WORK

    def operator(self, size: int, draw: int, n: int) -> Sketch:
        seed = word(self.seed, draw) if draw else self.seed
        if self.method != "countgauss":
            return Gaussian(size, n, seed)
        buckets = _AMPLE_BUCKETS if self._has_ample_buckets(size) else None
        return CountGauss(size, n, buckets, seed, nonzeros=self.nonzeros)

    @functools.cached_property
    def cloud(self) -> Cloud:
        X = self.X
        # R would be no smaller than a wide X, and dense.
        if self.method is None or (self.method == "qr" and X.sparse and X.shape[0] <= X.shape[1]):
            return Cloud(X, self.scales, self.tolerance)
        if self.method == "qr":
            Z = X.triangular_factor()
        elif self.method == "power":
            Z = X.inner(find_range(X, self.size, _POWER_ITERATIONS, self.seed))
        else:
            Z = X.sketch(self.operator(self.size, 0, X.shape[0]))
        return Cloud(X.for_host_array(Z.astype(np.float64, copy=False)), self.scales, self.tolerance)
