"""The default selector: several others on the sketch, then swaps, keeping the least residual."""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import to_host

from .cloud import Cloud
from .greedy import first_best, spa, xray
from .search import AnchorFit, Search, sample_pool
from .votes import ranking

# An attempt at a swap costs about the pool's size times k². Up to k = 20 every anchor gets one, or more.
_SWAP_WORK = 5e6
_ATTEMPTS_TIMES_K = 400


def best_of_several(cloud: Cloud, k: int, votes: np.ndarray, seed: int) -> np.ndarray:
    voted = ranking(votes)
    starts = [voted[:k], spa(cloud, k), spa(cloud, k, scaled=False)]
    pool, weights = sample_pool(cloud, np.unique(np.concatenate([voted[: 8 * k], *starts])), seed)
    points = cloud.compact(pool)
    search = Search(points, weights, to_host(cloud.scales[pool]) > 0, cloud)

    def complete(anchors: np.ndarray) -> AnchorFit:
        return search.filled(search.pruned(search.fit(anchors.tolist())), k)

    fits = []
    for start in [*starts, None]:
        anchors = xray(cloud.restricted(points, pool), k) if start is None else np.searchsorted(pool, start)
        fits.append(complete(anchors))
        if not search.outside(fits[-1]).any():
            return pool[search.pruned(fits[-1]).anchors]
    attempts = max(min(k, _ATTEMPTS_TIMES_K // k), int(_SWAP_WORK // (len(pool) * (k + 4) ** 2)))
    best = fits[first_best(-np.array([fit.error for fit in fits]), 1e-6)]
    return pool[search.filled(search.pruned(search.improved(best, attempts)), k).anchors]
