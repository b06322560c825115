"""The paper's Algorithm 1: each random direction votes for the two columns that are extreme along it."""

from __future__ import annotations

import math

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes import Part, Pass
from cgpu._passes.basis import in_span_of
from cgpu._passes.dense.blocks import downloaded, like
from cgpu._passes.dense.formulas import column_maxima, evaluated, joined, on_device, same

from .cloud import Compression

_MOST_GUESSED = 32  # a flat scree would otherwise suggest hundreds of anchors, and take hours
_FURTHER_DRAWS = (1, 2, 4)  # in multiples of the first


def _winners(Z: np.ndarray, scales: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the argmax and argmin of each row of the scaled Z. Among repeated columns the first one wins."""
    eligible = np.flatnonzero(scales)
    if not len(eligible):
        return eligible
    Z = (Z if len(eligible) == len(scales) else Z[:, eligible]) * scales[eligible]
    # Comparing with the extremes is quick in either memory order; argmax is not.
    extremes = [(extreme(axis=1, keepdims=True) == Z).argmax(axis=1) for extreme in (Z.max, Z.min)]
    distinct, ballots = np.unique(np.concatenate(extremes), return_inverse=True)
    first_row = np.ascontiguousarray(Z[0])
    for place, column in enumerate(distinct):
        slack = tolerance * np.abs(Z[:, column]).max()
        alike = np.flatnonzero(np.abs(first_row[: column + 1] - first_row[column]) <= slack)
        distinct[place] = alike[np.argmax((np.abs(Z[:, alike] - Z[:, [column]]) <= slack).all(axis=0))]
    return eligible[distinct[ballots]]


def _near_extremes(points: Array, scales: Array, tolerance: float) -> np.ndarray:
    """Return a few rows that include all that `_winners` could pick, so that only those need leave a device."""
    scaled = evaluated(lambda points, scales: points * scales, points, scales, dtype=np.float64)
    places = []
    for sign in (1, -1):
        signed = evaluated(lambda z, scales, sign: np.where(scales > 0, sign * z, -np.inf), scaled, scales, sign)
        peaks, rows = column_maxima(same, signed), range(len(points))
        places.append(column_maxima(lambda z, peak, row: np.where(z == peak, row, 0), signed, peaks, rows))
    marks = to_host(scaled.take(np.concatenate(downloaded(*places)).astype(np.intp), 0))
    slack = 2 * tolerance * np.abs(marks).max()
    last = marks.shape[1] - 1

    def is_near(first: Array, first_mark: Array, second: Array, second_mark: Array) -> Array:
        return np.maximum(abs(first - first_mark), abs(second - second_mark)) <= slack

    near = column_maxima(is_near, scaled[:, 0], marks[:, :1], scaled[:, last], marks[:, last:], dtype=bool)
    return np.flatnonzero(to_host(near))


def _draw_votes(compression: Compression, size: int, draw: int) -> np.ndarray:
    """Collect the votes.

    The paper's scheme: each part reports its own extremes, and the winners are picked among those.
    """
    scales, tolerance = compression.data.scales, compression.tolerance

    def report(part: Part, scales: Array) -> list[tuple[np.ndarray, np.ndarray]]:
        Z, places = part.matrix.values, None
        if on_device(Z):
            places = _near_extremes(Z, scales, tolerance)
            both = to_host(joined([Z, scales], axis=1).take(places, 0))
            Z, scales = both[:, :-1].astype(Z.dtype), both[:, -1:]
        Z, scales = Z.T, scales[:, 0]
        extremes = np.unique(_winners(Z, scales, tolerance))
        return [(part.top + (extremes if places is None else places[extremes]), Z[:, extremes])]

    reports = compression.projection(size, draw).T.run(Pass(report, needs="rows"), [scales[:, None]])
    candidates, Z = map(np.hstack, zip(*reports, strict=True))
    return np.bincount(candidates[_winners(Z, to_host(scales[candidates]), tolerance)], minlength=len(scales))


def ranking(votes: np.ndarray) -> np.ndarray:
    """Return the columns with votes, the most voted first."""
    return np.argsort(-votes, kind="stable")[: np.count_nonzero(votes)]


def vote(compression: Compression, size: int, k: int, may_draw_more: bool) -> np.ndarray:
    """Return votes for each column, from further draws too while fewer than k have any."""
    votes = _draw_votes(compression, size, 0)
    for draw, multiple in enumerate(_FURTHER_DRAWS if may_draw_more else (), 1):
        if np.count_nonzero(votes) >= k:
            break
        votes += _draw_votes(compression, multiple * size, draw)
    return votes


def _spans_everything(compression: Compression, columns: np.ndarray) -> bool:
    cloud = compression.cloud
    if len(columns) == np.count_nonzero(cloud.scales):
        return True
    chosen, everything = in_span_of(cloud.points, cloud.take(columns))
    U, values, _ = np.linalg.svd(chosen * to_host(cloud.scales[columns]), full_matrices=False)
    basis = U[:, values > cloud.tolerance * values[0]]
    if basis.shape[1] == cloud.points.shape[0] < compression.data.X.shape[0]:
        return False  # they only fill the sketch
    outside = cloud.squared_norms - np.square(like(everything, basis.T) @ everything).sum(axis=0)
    return bool((outside <= (10 * cloud.tolerance) ** 2 * cloud.squared_norms).all())


def _count_before_drop(votes: np.ndarray) -> tuple[int, bool]:
    """Return how many columns come before the steepest fall of the sorted votes, and whether that fall is clear."""
    counts = np.append(votes[ranking(votes)], 0)
    # The offset keeps chance differences among small counts from looking steep.
    falls = -np.diff(np.log(counts + math.sqrt(counts[0])))
    falls[0] = 0 if len(falls) > 1 else 1  # one anchor alone would have had every vote
    k = int(falls.argmax()) + 1
    if counts[k - 1] - counts[k] >= 2 * math.sqrt(counts[k - 1] + counts[k]):
        return k, True
    return int(falls[:_MOST_GUESSED].argmax()) + 1, False


def vote_and_count(compression: Compression, size: int, may_draw_more: bool) -> tuple[np.ndarray, int, bool]:
    """Return votes, the number of anchors, and whether that is clear.

    If X is separable the anchors are all columns with votes, and else those before the drop.
    """
    votes = _draw_votes(compression, size, 0)
    for draw, multiple in enumerate(_FURTHER_DRAWS if may_draw_more else (), 1):
        found = np.count_nonzero(votes)
        votes += _draw_votes(compression, multiple * size, draw)
        if np.count_nonzero(votes) == found and _spans_everything(compression, ranking(votes)):
            return votes, int(found), True
    found = np.count_nonzero(votes)
    # A late newcomer proves no noise: with fewer columns than dimensions, spanning X proves separability.
    conclusive = not may_draw_more or found < min(compression.data.X.shape)
    if conclusive and _spans_everything(compression, ranking(votes)):
        return votes, int(found), True
    return votes, *_count_before_drop(votes)
