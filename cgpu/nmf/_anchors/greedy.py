"""Selectors that add one anchor at a time: SPA and XRAY. Each step costs a pass or two over the cloud."""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes.blocks import no_columns
from cgpu._passes.nonnegative import nnls

from .cloud import Cloud


def first_best(scores: Array, tolerance: float = 1e-9) -> int:
    """The first of the near-ties for the largest score, so that rounding does not decide among repeats."""
    best = scores.max()
    return int(np.argmax(scores >= best - tolerance * abs(best)))


class GrowingBasis:
    """A growing orthonormal basis, with every point's coordinates in it and squared distance from it."""

    def __init__(self, cloud: Cloud) -> None:
        self.cloud = cloud
        self.basis = no_columns(cloud.points, cloud.points.shape[0], np.float64)
        self.coordinates = no_columns(cloud.points, cloud.points.shape[1], np.float64).T
        self.outside = cloud.squared_norms.copy()

    def remainder(self, point: Array) -> Array:
        for _ in range(2):  # once more restores the orthogonality that rounding takes
            point = point - self.basis @ (self.basis.T @ point)
        return point

    def extend(self, point: Array) -> bool:
        """Take in a point, unless it already lies in the span."""
        direction = self.remainder(point)
        if (length := np.linalg.norm(direction)) <= self.cloud.tolerance * np.linalg.norm(point):
            return False
        self.basis = np.column_stack([self.basis, direction / length])
        self.coordinates = np.vstack([self.coordinates, self.cloud.along(direction / length)])
        self.outside -= np.square(self.coordinates[-1])
        return True


def spa(cloud: Cloud, k: int, *, scaled: bool = True) -> np.ndarray:
    """The successive projection algorithm: the point farthest from the span so far. It stops at the rank."""
    span, anchors = GrowingBasis(cloud), list[int]()
    weights = np.square(cloud.scales) if scaled else cloud.scales > 0
    while len(anchors) < k:
        column = first_best(np.where(cloud.scales > 0, span.outside * weights, -np.inf))
        if not span.extend(cloud.take(np.array([column]))[:, 0]):
            break
        anchors.append(column)
        cloud.points.report(len(anchors), "anchors wanted", k, len(anchors) / k)
    return np.array(anchors, np.intp)


def xray(cloud: Cloud, k: int) -> np.ndarray:
    """Kumar, Sindhwani and Kambadur's XRAY (max): the point extreme along the largest residual from the cone."""
    span, anchors = GrowingBasis(cloud), list[int]()
    W, H, corners = span.basis, span.coordinates, span.coordinates[:, :0]
    eligible, scaled_squared_norms = cloud.scales > 0, cloud.squared_norms * np.square(cloud.scales)
    # Misfits are differences of squares, and carry the rounding of the squares.
    floor = max(cloud.tolerance**2, 20 * float(np.finfo(np.float64).eps)) * cloud.squared_norms
    while len(anchors) < k:
        misfit = span.outside + np.square(span.coordinates - corners @ H).sum(axis=0)
        open_ = eligible & (misfit > floor)
        if not open_.any():
            break
        exterior = first_best(np.where(open_, misfit, -np.inf))
        point = cloud.take(np.array([exterior]))[:, 0]
        residual = point - W @ H[:, exterior]
        if np.linalg.norm(residual) <= cloud.tolerance * np.linalg.norm(point):
            eligible[exterior] = False  # its misfit was rounding
            continue
        reach = np.where(open_, cloud.along(residual) * cloud.scales, -np.inf)
        # A whole face can tie, and its longest point is a vertex.
        tied = reach >= reach.max() - cloud.tolerance * abs(reach.max())
        anchors.append(first_best(np.where(tied, scaled_squared_norms, -np.inf)))
        W = np.column_stack([W, cloud.take(np.array(anchors[-1:]))])
        span.extend(W[:, -1])
        eligible[anchors[-1]], corners = False, span.coordinates[:, np.array(anchors)]
        if len(anchors) < k:
            guess = np.vstack([H > 0, np.ones_like(eligible)])
            H = nnls(cloud.points, to_host(corners), span.coordinates, guess)
    return np.array(anchors, np.intp)
