"""Smoothed selection: each factor is the median of a group of near-extreme columns.

With noise, the most extreme column lies outside the true cone, and the median of its neighbours nearer to the
true edge. Too large a group slides inwards, and the residual then rises: that sets the sizes.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes import Home, Part, Pass, Rows, backend_of
from cgpu._passes.basis import principal_coordinates
from cgpu._passes.dense.blocks import like
from cgpu._passes.dense.nonnegative import nnls
from cgpu._passes.products import columns
from cgpu._passes.rows import checked_ascending, dense_rows
from cgpu.nmf._data import Data

from .auto import best_of_several
from .cloud import Cloud
from .greedy import first_best, spa
from .search import Search, sample_pool

_COORDINATES = 64
_SAMPLE = 1024
_NEGLIGIBLE_WEIGHT = 1e-6
_PURE = 0.9  # a column's fraction of one factor
_RECENTRINGS = 3
_RECENTRING_RISE = 0.05  # of the residual; more shows that few columns are pure, and the factors slide inwards
_LEAST_MASS = 0.5  # of a median, as a fraction of the mean's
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
        self.squared_norms = np.square(self.points).sum(axis=1)
        self.largest = max(1, len(self.columns) // k)

    def _group(self, members: np.ndarray) -> Group:
        median = np.median(self.points[members], axis=0)
        typical = members[first_best(-np.square(self.points[members] - median).sum(axis=1))]
        return Group(self.columns[members], int(self.columns[typical]), median)

    def around(self, centre: np.ndarray, growth: int) -> list[Group]:
        """Return groups of 1, `growth`, `growth`², ... columns."""
        order = np.argsort(self.squared_norms - 2 * self.points @ centre, kind="stable")
        sizes = itertools.takewhile(lambda size: size <= self.largest, (growth**power for power in itertools.count()))
        return [self._group(order[:size]) for size in sizes]

    def purest(self, groups: list[Group], X: Home) -> list[Group]:
        """Return, for each group, the columns that consist almost wholly of its median."""
        H = nnls(backend_of(X, self.points), np.column_stack([group.median for group in groups]), self.points.T)
        fractions = H / np.maximum(H.sum(axis=0), np.finfo(float).tiny)
        return [self._group(np.flatnonzero(fraction >= min(_PURE, fraction.max()))) for fraction in fractions]


def smooth_groups(X: Home, cloud: Cloud, k: int, votes: np.ndarray, seed: int) -> list[Group]:
    anchors = best_of_several(cloud, k, votes, seed)
    # Rival groups differ in residual by less than a random sketch distorts it, so they are judged on X itself.
    Z, scales = to_host(principal_coordinates(X, max(2 * k, _COORDINATES), 1, seed)), to_host(cloud.scales)
    leading = cloud.restricted(Z[: len(anchors)], np.arange(Z.shape[1]))  # with most of the noise left out
    starts = [anchors, spa(leading, k), spa(leading, k, scaled=False)]
    seeds = list(dict.fromkeys(np.concatenate([*starts, spa(cloud, 2 * k), spa(cloud, 2 * k, scaled=False)])))
    near = _Neighbourhoods(Z, scales, k)
    pool, weights = sample_pool(cloud, anchors, seed, _SAMPLE)

    def search_among(groups: list[Group]) -> Search:
        """Set up a search among the medians.

        The medians come first. They are the only candidates, and are no part of the error.
        """
        is_median = np.arange(len(groups) + len(pool)) < len(groups)
        all_weights = np.concatenate([_NEGLIGIBLE_WEIGHT / scales[[g.typical for g in groups]], weights])
        return Search(
            np.column_stack([*(g.median for g in groups), Z[:, pool]]),
            all_weights,
            is_median,
            cloud,
        )

    # First which edges: smoothing can make a rare material worth more than a second go at a noisy one.
    families = [near.around(Z[:, column] * scales[column], growth=4) for column in seeds]
    candidates = [family[0] for family in families] + [group for family in families for group in family[1:]]
    search = search_among(candidates)
    fits = [
        search.improved(search.fit([seeds.index(column) for column in start]), 3 * k, breadth=max(3, 48 // k))
        for start in starts
        if len(start) == len(anchors)
    ]
    fit = fits[first_best(-np.array([each.error for each in fits]), 1e-6)]
    chosen = [candidates[place] for place in fit.anchors]

    # Then how large: each group is drawn again around its median, as large as the residual allows.
    for place, group in enumerate(chosen):
        others = chosen[:place] + chosen[place + 1 :]
        rivals = [group, *near.around(group.median, growth=2)]
        search = search_among(others + rivals)
        errors = [search.fit([*range(len(others)), len(others) + number]).error for number in range(len(rivals))]
        taken = {other.typical for other in others}
        allowed = (1 + _ALLOWED_RISE / len(chosen)) * min(errors)
        fitting = [
            rival
            for rival, error in zip(rivals, errors, strict=True)
            if error <= allowed and rival.typical not in taken
        ]
        chosen[place] = max(fitting, key=lambda rival: len(rival.members), default=group)

    # Lastly which columns: those that are nearly pure in a factor, wherever noise has put them.
    def error_of(groups: list[Group]) -> float:
        return search_among(groups).fit(list(range(len(groups)))).error

    allowed = (1 + _RECENTRING_RISE) * error_of(chosen)
    for _ in range(_RECENTRINGS):
        rivals = near.purest(chosen, X)
        if len({rival.typical for rival in rivals}) < len(chosen) or error_of(rivals) > allowed:
            break
        chosen = rivals
    return list({group.typical: group for group in chosen}.values())


def median_factors(data: Data, groups: list[Group]) -> Array:
    """Return each group's entrywise median in X itself, at the size of its typical column.

    Sparse columns seldom share an entry, which leaves their median nearly empty. Such a group gives its mean.
    """
    X, k = data.X, len(groups)
    members, typical = (
        np.concatenate([group.members for group in groups]),
        np.array([g.typical for g in groups]),
    )
    scales, ends = data.scales[members], np.cumsum([0, *(len(group.members) for group in groups)]).tolist()

    def step(part: Part) -> Array:
        centres = part.backend.xp.empty((part.matrix.shape[0], 2 * k))
        for rows, block in dense_rows(part, columns=members):
            block = block * part.put(scales)
            for place, (start, stop) in enumerate(itertools.pairwise(ends)):
                ordered, size = checked_ascending(np.sort(block[:, start:stop], axis=1)), stop - start
                centres[rows, place] = (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
                centres[rows, k + place] = ordered.mean(axis=1)
        return np.maximum(centres, 0)

    centres = X.run(Pass(step, Rows(0, 2 * k, np.dtype(np.float64), "memory"), needs="rows"))
    masses = centres.sum(axis=0)
    W = np.where(masses[:k] >= _LEAST_MASS * masses[k:], centres[:, :k], centres[:, k:])
    W /= like(W, data.scales[typical])
    if len(empty := np.flatnonzero(~to_host(W.any(axis=0)))):  # noise has cancelled all that is positive
        W[:, empty] = np.maximum(columns(X, typical[empty]), 0)
    return W
