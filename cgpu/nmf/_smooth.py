"""Smoothed selection: each factor is the median of a group of near-extreme columns.

With noise, the most extreme column lies outside the true cone, and the median of its neighbours nearer to the
true edge. Too large a group slides inwards, and the residual then rises: that sets the sizes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._passes import Passes, block_height
from .._range_finder import find_range
from ._auto import best_of_several
from ._cloud import Cloud, unit_scales
from ._greedy import first_best, spa
from ._search import Search, sample_pool

_MOST_COORDINATES = 256
_SAMPLE = 1024
_NEGLIGIBLE_WEIGHT = 1e-6
_LEAST_MASS = 0.5  # of a median, as a share of the mean's
_ALLOWED_RISE = 0.02  # of the residual, in exchange for a larger group


@dataclass(frozen=True)
class Group:
    members: np.ndarray
    typical: int
    """The member nearest to the median."""
    median: np.ndarray


class _Neighbourhoods:
    """Groups of the columns nearest to a point, among the columns scaled to unit l1 norm."""

    def __init__(self, Z: np.ndarray, scales: np.ndarray, k: int) -> None:
        self.columns = np.flatnonzero(scales)
        self.points = np.ascontiguousarray((Z[:, self.columns] * scales[self.columns]).T)
        self.squares = np.square(self.points).sum(axis=1)
        self.largest = max(1, len(self.columns) // k)

    def around(self, centre: np.ndarray, growth: int) -> list[Group]:
        """Groups of 1, `growth`, `growth`², ... columns."""
        order = np.argsort(self.squares - 2 * self.points @ centre, kind="stable")
        groups, size = [], 1
        while size <= self.largest:
            members = order[:size]
            median = np.median(self.points[members], axis=0)
            typical = members[first_best(-np.square(self.points[members] - median).sum(axis=1))]
            groups.append(Group(self.columns[members], int(self.columns[typical]), median))
            size *= growth
        return groups


def smooth_groups(cloud: Cloud, k: int, votes: np.ndarray, seed: int) -> list[Group]:
    anchors = best_of_several(cloud, k, votes, seed)
    seeds = list(dict.fromkeys(np.concatenate([anchors, spa(cloud, 2 * k), spa(cloud, 2 * k, scaled=False)])))
    points = cloud.points
    if points.shape[0] > _MOST_COORDINATES or points.sparse:
        Z = points.inner(find_range(points, max(2 * k, _MOST_COORDINATES // 4), 1, seed)).astype(np.float64)
    else:
        Z = cloud.take(np.arange(points.shape[1]))
    near = _Neighbourhoods(Z, cloud.scales, k)
    pool, weights = sample_pool(cloud, anchors, seed, _SAMPLE)

    def search_among(groups: list[Group]) -> Search:
        """The medians come first. They are the only candidates, and are no part of the error."""
        is_median = np.arange(len(groups) + len(pool)) < len(groups)
        all_weights = np.concatenate(
            [_NEGLIGIBLE_WEIGHT / cloud.scales[[g.typical for g in groups]], weights]
        )
        return Search(
            np.column_stack([*(g.median for g in groups), Z[:, pool]]),
            all_weights,
            is_median,
            cloud.tolerance,
        )

    # First which edges: smoothing can make a rare material worth more than a second go at a noisy one.
    families = [near.around(Z[:, column] * cloud.scales[column], growth=4) for column in seeds]
    candidates = [family[0] for family in families] + [group for family in families for group in family[1:]]
    search = search_among(candidates)
    fit = search.improved(search.fit(list(range(len(anchors)))), attempts=3 * k, breadth=max(3, 48 // k))
    chosen = [candidates[place] for place in fit.anchors]

    # Then how large: each group is drawn again around its median, as large as the residual allows.
    for place, group in enumerate(chosen):
        others = chosen[:place] + chosen[place + 1 :]
        rivals = [group, *near.around(group.median, growth=2)]
        search = search_among(others + rivals)
        errors = [
            search.fit([*range(len(others)), len(others) + number]).error for number in range(len(rivals))
        ]
        taken = {other.typical for other in others}
        allowed = (1 + _ALLOWED_RISE / len(chosen)) * min(errors)
        fitting = [
            rival
            for rival, error in zip(rivals, errors, strict=True)
            if error <= allowed and rival.typical not in taken
        ]
        chosen[place] = max(fitting, key=lambda rival: len(rival.members), default=group)
    return list({group.typical: group for group in chosen}.values())


def median_factors(X: Passes, groups: list[Group]) -> np.ndarray:
    """Each group's entrywise median in X itself, at the size of its typical column.

    Sparse columns seldom share an entry, which leaves their median nearly empty. Such a group gives its mean.
    """
    scales = unit_scales(X.moments)
    members = np.concatenate([group.members for group in groups])
    cuts = np.cumsum([len(group.members) for group in groups])[:-1]
    blocks = [
        np.column_stack([centre(part, axis=1) for centre in (np.median, np.mean) for part in parts])
        for block in X.row_blocks(block_height(X.shape[1]), members)
        for parts in [np.split(block * scales[members], cuts, axis=1)]
    ]
    medians, means = np.split(np.maximum(np.vstack(blocks), 0), 2, axis=1)
    typical = np.array([group.typical for group in groups])
    W = np.where(medians.sum(axis=0) >= _LEAST_MASS * means.sum(axis=0), medians, means) / scales[typical]
    if (empty := ~W.any(axis=0)).any():  # noise has cancelled all that is positive
        W[:, empty] = np.maximum(X.columns(typical[empty]), 0)
    return W
