"""Selectors that add one anchor at a time: SPA and XRAY. Each step costs a pass or two over the cloud."""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes import backend_of, report
from cgpu._passes.dense.blocks import column_dots, downloaded, no_columns
from cgpu._passes.dense.formulas import column_maxima, column_sums, evaluated, joined, largest, same
from cgpu._passes.dense.nonnegative import nnls

from .cloud import Cloud


def first_best(scores: Array, tolerance: float = 1e-9) -> int:
    """Return the first of the near-ties for the largest score, so that rounding does not decide among repeats."""

    def negated_place(scores: Array, best: Array, place: Array) -> Array:
        return np.where(scores >= best - tolerance * abs(best), -place, -np.inf)

    first = -largest(negated_place, scores, column_maxima(same, scores), range(len(scores)))
    return int(first) if first < np.inf else 0


class GrowingBasis:
    """A growing orthonormal basis, with every point's squared distance from it."""

    def __init__(self, cloud: Cloud) -> None:
        self.cloud, self.outside = cloud, cloud.squared_norms
        self.basis = no_columns(cloud.points, cloud.points.shape[0], np.float64)
        self.coordinates: list[Array] = []
        """Those of every point, for each vector of the basis."""

    def remainder(self, point: Array) -> Array:
        for _ in range(2 if self.coordinates else 0):  # once more restores the orthogonality that rounding takes
            point = evaluated(np.subtract, point, self.basis @ column_sums(np.multiply, self.basis, point)[:, None])
        return point

    def extend(self, point: Array) -> bool:
        """Take in a point, which is a column, unless it already lies in the span."""
        direction = self.remainder(point)
        squares = downloaded(column_dots(direction, direction), column_dots(point, point))
        length, whole = np.sqrt(squares)[:, 0].tolist()
        if length <= self.cloud.tolerance * whole:
            return False
        direction = evaluated(np.divide, direction, length)
        self.basis = joined([self.basis, direction], axis=1)
        self.coordinates.append(along := self.cloud.along(direction[:, 0]))
        self.outside = evaluated(lambda outside, along: outside - along * along, self.outside, along)
        return True


def spa(cloud: Cloud, k: int, *, scaled: bool = True) -> np.ndarray:
    """Run the successive projection algorithm, which takes the point farthest from the span so far.

    It stops at the rank.
    """
    span, anchors = GrowingBasis(cloud), list[int]()

    def distance(outside: Array, scales: Array) -> Array:
        return np.where(scales > 0, outside * np.square(scales) if scaled else outside, -np.inf)

    while len(anchors) < k:
        column = first_best(evaluated(distance, span.outside, cloud.scales))
        if not span.extend(cloud.take(np.array([column]))):
            break
        anchors.append(column)
        report(cloud.points, len(anchors), "anchors wanted", k, len(anchors) / k)
    return np.array(anchors, np.intp)


def xray(cloud: Cloud, k: int) -> np.ndarray:
    """Kumar, Sindhwani and Kambadur's XRAY (max): the point extreme along the largest residual from the cone."""
    span, anchors = GrowingBasis(cloud), list[int]()
    coordinates = no_columns(cloud.points, cloud.points.shape[1], np.float64).T
    W, H, corners = span.basis, coordinates, coordinates[:, :0]
    eligible, scaled_squared_norms = cloud.scales > 0, cloud.squared_norms * np.square(cloud.scales)
    # Misfits are differences of squares, and carry the rounding of the squares.
    floor = max(cloud.tolerance**2, 20 * float(np.finfo(np.float64).eps)) * cloud.squared_norms
    while len(anchors) < k:
        misfit = span.outside + column_sums(lambda a, b: np.square(a - b), coordinates, corners @ H)
        open_ = eligible & (misfit > floor)
        if not largest(same, open_):
            break
        exterior = first_best(np.where(open_, misfit, -np.inf))
        point = cloud.take(np.array([exterior]))[:, 0]
        residual = point - W @ H[:, exterior]
        if np.linalg.norm(residual) <= cloud.tolerance * np.linalg.norm(point):
            eligible[exterior] = False  # its misfit was rounding
            continue
        reach = np.where(open_, cloud.along(residual) * cloud.scales, -np.inf)
        # A whole face can tie, and its longest point is a vertex.
        farthest = largest(same, reach)
        tied = reach >= farthest - cloud.tolerance * abs(farthest)
        anchors.append(first_best(np.where(tied, scaled_squared_norms, -np.inf)))
        W = np.column_stack([W, cloud.take(np.array(anchors[-1:]))])
        if span.extend(W[:, -1:]):
            coordinates = np.vstack([coordinates, span.coordinates[-1]])
        eligible[anchors[-1]], corners = False, coordinates[:, np.array(anchors)]
        if len(anchors) < k:
            guess = np.vstack([H > 0, np.ones_like(eligible)])
            H = nnls(backend_of(cloud.points, coordinates), to_host(corners), coordinates, guess)
    return np.array(anchors, np.intp)
