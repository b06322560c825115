"""The columns of X as a cloud of points, seen through a compression."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from cgpu._base.generator import word
from cgpu._base.matrix import to_host
from cgpu._base.types import Array, HomeArray
from cgpu._operators import KINDS, CountGauss, Gaussian, Sketch
from cgpu._operators.safe import AMPLE_BUCKETS
from cgpu._passes import Home, derived
from cgpu._passes.basis import principal_coordinates
from cgpu._passes.dense.formulas import cast
from cgpu._passes.products import columns, inner, sketch
from cgpu._passes.triangular import triangular_factor
from cgpu.nmf._data import Data

CompressionName: TypeAlias = Literal["countgauss", "gaussian", "power", "qr", None]
COMPRESSIONS = get_args(CompressionName)

_POWER_ITERATIONS = 2
_ITERATIONS_TO_ORDER = 4  # telling the first directions from the next takes more than spanning them all
_SMALL_WORK = 2**28


@dataclass
class Cloud:
    data: Data
    """One column for each of X's, with nearly the same lengths and angles."""
    scales: Array
    """From X itself, since a signed sketch does not keep l1 norms."""
    tolerance: float
    """The relative distance below which two directions count as one."""

    @property
    def points(self) -> Home:
        return self.data.X

    @property
    def squared_norms(self) -> Array:
        return self.data.squared_norms

    def take(self, indices: np.ndarray) -> Array:
        """Return some of the points. Without a compression they are tall, and stay on X's device."""
        return cast(columns(self.points, indices, check=False), np.float64)

    def along(self, direction: Array) -> Array:
        """Return each point's product with a direction, in float64, as its square is subtracted
        from a squared length.
        """
        return inner(self.points, direction[:, None], check=False)[:, 0]

    def compact(self, indices: np.ndarray) -> np.ndarray:
        """Return some of the points, in no more coordinates than there are points."""
        if self.points.shape[0] <= len(indices) and not self.points.sparse:
            return columns(self.points, indices, "host").astype(np.float64, copy=False)
        return triangular_factor(self.points, indices)

    def restricted(self, points: np.ndarray, indices: np.ndarray) -> Cloud:
        """Return some of the points, in other coordinates and on the host."""
        return Cloud(Data(derived(self.points, points)), to_host(self.scales[indices]), self.tolerance)


@dataclass
class Compression:
    """One way of compressing one X: its cloud, and as many random projections of it as voting needs."""

    data: Data
    method: str | None
    size: int
    seed: int
    nonzeros: int | None
    may_add_buckets: bool
    only_votes: bool
    """Tell whether the selection needs only a few passes over the cloud, which can then stay in X's home."""
    leading: int | None = None
    """How many of the directions of "power" to keep, if not all."""

    @property
    def tolerance(self) -> float:
        return 2e-5 if self.data.X.dtype == np.float32 else 1e-7

    @property
    def is_random(self) -> bool:
        return self.method in KINDS

    @property
    def may_collide(self) -> bool:
        return self.method == "countgauss" and not self._has_ample_buckets(self.size)

    def _has_ample_buckets(self, size: int) -> bool:
        """Tell whether the sketch can have more buckets than usual.

        Two sparse anchors that share a bucket look alike. Where it costs little, none will.
        """
        n, d = self.data.X.shape
        return self.may_add_buckets and self.nonzeros is None and size * n * d <= _SMALL_WORK

    def _operator(self, size: int, draw: int, n: int) -> Sketch:
        seed = word(self.seed, draw) if draw else self.seed
        if self.method != "countgauss":
            return Gaussian(size, n, seed)
        buckets = AMPLE_BUCKETS if self._has_ample_buckets(size) else None
        return CountGauss(size, n, buckets, seed, nonzeros=self.nonzeros or 1)

    def sketched(self, T: Sketch) -> HomeArray:
        """Compute `T @ X`, where the cloud is kept."""
        X = self.data.X
        return sketch(X, T, to="home") if self.only_votes else cast(sketch(X, T), np.float64)

    def projection(self, size: int, draw: int) -> Home:
        """Return the columns along `size` random directions. The first draw of a random compression is its cloud."""
        if self.is_random and not draw:
            return self.cloud.points
        source = self.data.X if self.is_random else self.cloud.points
        return derived(source, sketch(source, self._operator(size, draw, source.shape[0]), to="lazy"))

    @functools.cached_property
    def cloud(self) -> Cloud:
        X = self.data.X
        # R would be no smaller than a wide X, and dense.
        if self.method is None or (self.method == "qr" and X.sparse and X.shape[0] <= X.shape[1]):
            return Cloud(self.data, self.data.scales, self.tolerance)
        if self.method == "qr":
            Z = X.collect(triangular_factor(X))
        elif self.method == "power":
            iterations = _ITERATIONS_TO_ORDER if self.leading else _POWER_ITERATIONS
            Z = principal_coordinates(X, self.size, iterations, self.seed)[: self.leading]
        else:
            Z = self.sketched(self._operator(self.size, 0, X.shape[0]))
        return Cloud(Data(derived(X, Z)), self.data.scales, self.tolerance)
