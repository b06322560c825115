"""Notices columns that the sketch hides: ones that the anchors explain there, but not in X.

Two anchors that differ in few rows look alike, or opposite, once those rows share a bucket.
"""

from __future__ import annotations

import numpy as np
from scipy.special import fdtri

from .._operators import Gaussian
from ..backends._generator import word
from ._cloud import Compression

_PROBES = 8
_PROBE_DRAW = 2**32  # apart from the draws that vote
_FALSE_ALARM = 1e-6


def hides_columns(compression: Compression, anchors: np.ndarray) -> bool:
    """Fits every column in the sketch, and tries each fit on a few rows of a true Gaussian projection."""
    X, cloud = compression.X, compression.cloud
    Z, scales = cloud.points.matrix.values, cloud.scales
    U, values, Vt = np.linalg.svd(Z[:, anchors] * scales[anchors], full_matrices=False)
    rank = int((values > cloud.tolerance * values.max(initial=0)).sum())
    if (spare := len(Z) - rank) < 1:
        return False
    coordinates = U[:, :rank].T @ Z
    weights = Vt[:rank].T / values[:rank] @ coordinates
    seen = np.maximum(cloud.squares - np.square(coordinates).sum(axis=0), 0)

    probes = X.sketch(Gaussian(_PROBES, X.shape[0], word(compression.seed, _PROBE_DRAW)))
    actual = np.square(probes - probes[:, anchors] * scales[anchors] @ weights).sum(axis=0)
    # A fit to the sketch shrinks its residual there and swells the true one; their ratio is then F-distributed.
    chance = 2 * (len(Z) / spare) ** 2 * fdtri(_PROBES, spare, 1 - max(_FALSE_ALARM / len(scales), 1e-15))
    squares = X.moments[1]
    rounding = cloud.tolerance**2 * (squares + (squares * scales * scales)[anchors] @ np.square(weights))
    return bool(((actual > chance * seen + 100 * rounding) & (scales > 0)).any())
