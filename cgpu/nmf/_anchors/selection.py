"""From a matrix to its anchors: check, compress, vote, and run the chosen selector."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

import numpy as np

from cgpu._base.arguments import check_choice, check_count
from cgpu._base.faults import warn
from cgpu.nmf._data import Data

from .auto import best_of_several
from .cloud import COMPRESSIONS, Compression
from .collisions import hides_columns
from .greedy import spa, xray
from .smooth import Group, smooth_groups
from .votes import ranking, vote, vote_and_count

SelectionName: TypeAlias = Literal["auto", "votes", "spa", "xray", "smooth"]
SELECTIONS = get_args(SelectionName)


def _sketch_size(compression: str | None, k: int | None) -> int:
    if compression == "power":
        return 64 if k is None else max(k + 10, 20)  # Tepper and Sapiro's choice
    return _vote_size(k)


def _vote_size(k: int | None) -> int:
    return 128 if k is None else max(64, math.ceil(2 * k * math.log(k)))


@dataclass
class Selection:
    anchors: np.ndarray
    votes: np.ndarray
    seed: int
    groups: list[Group] | None


def _run_selector(
    selection: str, compression: Compression, k: int, votes: np.ndarray
) -> tuple[np.ndarray, list[Group] | None]:
    if selection == "votes":
        return ranking(votes)[:k], None
    if selection == "auto":
        anchors = best_of_several(compression.cloud, k, votes, compression.seed)
        return anchors[np.lexsort((anchors, -votes[anchors]))], None
    if selection == "smooth":
        groups = smooth_groups(compression.data.X, compression.cloud, k, votes, compression.seed)
        return np.array([group.typical for group in groups], np.intp), groups
    return (spa if selection == "spa" else xray)(compression.cloud, k), None


@dataclass(frozen=True)
class Settings:
    """The arguments of `factorize` that decide the anchors."""

    k: int | None
    selection: str
    compression: str | None
    projections: int | None
    nonzeros: int | None

    def __post_init__(self) -> None:
        check_choice("selection", self.selection, SELECTIONS)
        check_choice("compression", self.compression, COMPRESSIONS)
        for name in ("k", "projections", "nonzeros"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_count(name, getattr(self, name)))
        if self.nonzeros not in (None, 1) and self.compression != "countgauss":
            raise ValueError(f"nonzeros applies to compression 'countgauss', not {self.compression!r}; leave it out")


def _attempt(data: Data, settings: Settings, seed: int, want_votes: bool) -> tuple[Selection, str | None]:
    """Return a selection, and what to warn of if it stands."""
    k, selection, method = settings.k, settings.selection, settings.compression
    size, may_draw_more = settings.projections or _vote_size(k), settings.projections is None

    def compressed(k: int | None) -> Compression:
        rows = settings.projections or _sketch_size(method, k)
        only_votes = selection == "votes" and settings.k is not None
        return Compression(data, method, rows, seed, settings.nonzeros, may_draw_more, only_votes)

    compression, doubt, votes = compressed(k), None, np.zeros(0, np.intp)
    if k is None:
        votes, k, is_clear = vote_and_count(compression, size, may_draw_more)
        if not is_clear:
            doubt = f"the votes show no clear drop, so k = {k} is a guess; look at their scree, and give k"
        if may_draw_more and _sketch_size(method, k) > compression.size:
            compression = compressed(k)
    elif want_votes or selection not in ("spa", "xray"):
        votes = vote(compression, size, k, may_draw_more and selection == "votes")

    anchors, groups = _run_selector(selection, compression, k, votes)
    if compression.may_collide and hides_columns(compression, anchors):
        return _attempt(data, replace(settings, compression="gaussian", nonzeros=None), seed, want_votes)
    if settings.k and len(anchors) < k:
        mend = "selection='auto' can go beyond the rank" if selection == "spa" else "lower k"
        if settings.projections:
            mend = "raise projections" + ", or use compression='gaussian'" * compression.may_collide
        doubt = f"found only {len(anchors)} distinct anchors, not {k}; X may have no more ({mend})"
    return Selection(anchors, votes, seed, groups), doubt


def _along_leading_directions(data: Data, k: int, seed: int) -> Compression:
    """Return X along exactly k of them. Anchors that stand out only along later ones lead an NMF to a worse optimum."""
    size = _sketch_size("power", k)
    return Compression(data, "power", size, seed, None, may_add_buckets=True, only_votes=False, leading=k)


def leading_anchors(data: Data, k: int, seed: int) -> np.ndarray:
    """At most k anchors, by SPA along X's leading directions."""
    return spa(_along_leading_directions(data, k, seed).cloud, k, scaled=False)


def _quick_start(data: Data, settings: Settings, seed: int) -> Selection | None:
    """Return `leading_anchors`, with votes. A refinement gains nothing from the search that "auto" would make."""
    if not settings.k or settings != Settings(settings.k, "auto", "countgauss", None, None):
        return None
    compression = _along_leading_directions(data, settings.k, seed)
    anchors = spa(compression.cloud, settings.k, scaled=False)
    if len(anchors) < settings.k:
        return None
    return Selection(anchors, vote(compression, _vote_size(settings.k), settings.k, may_draw_more=False), seed, None)


def select(data: Data, settings: Settings, seed: int, want_votes: bool, only_a_start: bool = False) -> Selection:
    d = data.X.shape[1]
    if settings.k is not None and settings.k > d:
        raise ValueError(f"k = {settings.k} is more than the {d} columns of X; lower k, or transpose X")
    data.check_signs()
    if not data.total:
        raise ValueError("X is all zeros, so it has no anchors; check that it is the right matrix")
    if only_a_start and (start := _quick_start(data, settings, seed)):
        return start
    if settings.selection in ("spa", "votes") and settings.compression != "power":
        data = data.with_every_column_in_range()
    chosen, doubt = _attempt(data, settings, seed, want_votes)
    if doubt:
        warn(doubt)
    return chosen
