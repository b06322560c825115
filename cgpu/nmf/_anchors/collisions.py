"""Notices columns that the sketch hides: ones that the anchors explain there, but not in X.

Two anchors that differ in few rows look alike, or opposite, once those rows share a bucket.
"""

from __future__ import annotations

import numpy as np
from scipy.special import fdtri

from cgpu._base.generator import word
from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._operators import Gaussian
from cgpu._passes import Part, Pass, derived
from cgpu._passes.products import columns
from cgpu._passes.rows import dense_rows

from .cloud import Compression

_PROBES = 8
_PROBE_DRAW = 2**32  # apart from the draws that vote
_FALSE_ALARM = 1e-6


def hides_columns(compression: Compression, anchors: np.ndarray) -> bool:
    """Fit every column in the sketch, and try each fit on a few rows of a true Gaussian projection."""
    data, cloud = compression.data, compression.cloud
    X, scales, m = data.X, to_host(data.scales[anchors]), cloud.points.shape[0]
    U, values, Vt = np.linalg.svd(columns(cloud.points, anchors, "host") * scales, full_matrices=False)
    rank = int((values > cloud.tolerance * values.max(initial=0)).sum())
    if (spare := m - rank) < 1:
        return False
    basis, to_weights = U[:, :rank], Vt[:rank] / values[:rank, None]
    probes = compression.sketched(Gaussian(_PROBES, X.shape[0], word(compression.seed, _PROBE_DRAW))).T
    anchor_probes = (columns(derived(X, probes).T, anchors, "host") * scales).T
    anchor_squared_norms, noise = to_host(data.squared_norms[anchors]) * scales * scales, (10 * cloud.tolerance) ** 2
    # A fit to the sketch shrinks its residual there and swells the true one; their ratio is then F-distributed.
    chance = 2 * (m / spare) ** 2 * fdtri(_PROBES, spare, 1 - max(_FALSE_ALARM / X.shape[1], 1e-15))

    def count_hidden(part: Part, probes: Array, squared_norms: Array) -> int:
        count = 0
        for rows, Z in dense_rows(part):
            coordinates = Z @ part.put(basis)
            weights = coordinates @ part.put(to_weights)
            seen = np.maximum(np.square(Z).sum(axis=1) - np.square(coordinates).sum(axis=1), 0)
            actual = np.square(probes[rows] - weights @ part.put(anchor_probes)).sum(axis=1)
            rounding = noise * (squared_norms[rows, 0] + np.square(weights) @ part.put(anchor_squared_norms))
            count += int((actual > chance * seen + rounding).sum())
        return count

    squared_norms = np.where(data.scales > 0, data.squared_norms, np.inf)  # what cannot be an anchor is not missed
    return cloud.points.T.run(Pass(count_hidden, needs="rows"), [probes, squared_norms[:, None]]) > 0
