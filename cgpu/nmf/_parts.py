"""Recognises a matrix that only repeats a few parts, such as binary images of a jointed figure.

Scaling columns to unit l1 norm hides a part that is the sum of others: a torso, say, which shows whenever some
position of a limb does. The paper's unscaled polytope keeps it as a vertex, and it is a part in its own right.
"""

from __future__ import annotations

import numpy as np

from .._operators import Gaussian
from ._cloud import Compression
from ._nnls import nnls

_MOST_PARTS = 256


def _first_of_each(keys: np.ndarray, tolerance: float) -> np.ndarray | None:
    """The first of each set of equal columns, or None unless there are few sets and each has two or more."""
    firsts, left = list[int](), np.arange(keys.shape[1])
    while len(left):
        same = (
            np.abs(keys[:, left] - keys[:, left[:1]]).max(axis=0)
            <= tolerance * np.abs(keys[:, left[0]]).max()
        )
        if same.sum() < 2 or len(firsts) == _MOST_PARTS:
            return None
        firsts.append(left[0])
        left = left[~same]
    return np.array(firsts)


def repeated_parts(compression: Compression) -> np.ndarray | None:
    """One column for each part, if every nonzero column is one of several copies of an unscaled vertex."""
    nonzero = np.flatnonzero(compression.X.moments[0])
    if _first_of_each(compression.X.moments[:1, nonzero], compression.tolerance) is None:
        return None  # almost every matrix, and at no cost
    cloud = compression.cloud
    fingerprints = cloud.points.sketch(Gaussian(8, cloud.points.shape[0], seed=compression.seed))
    firsts = _first_of_each(fingerprints[:, nonzero], cloud.tolerance)
    if firsts is None:
        return None
    points = np.column_stack(
        [cloud.compact(nonzero[firsts]), np.zeros(min(len(firsts), cloud.points.shape[0]))]
    )
    # The cone of the lifted points is the convex hull of the points.
    lifted = np.vstack([points, np.full(points.shape[1], np.abs(points).max())])
    for place in range(len(firsts)):
        others, point = np.delete(lifted, place, axis=1), lifted[:, [place]]
        if np.linalg.norm(point - others @ nnls(others, point)) <= cloud.tolerance * np.linalg.norm(point):
            return None
    return nonzero[firsts]
