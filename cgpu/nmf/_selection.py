"""From a matrix to its anchors: check, compress, vote, and run the chosen selector."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments import Seed, check_choice, check_count, resolve_seed
from .._dask import DaskPasses, is_dask_array
from .._kronecker import Kronecker, KroneckerPasses
from .._passes import Passes
from ._auto import best_of_several
from ._cloud import COMPRESSIONS, Compression
from ._greedy import spa, xray
from ._parts import repeated_parts
from ._smooth import Group, smooth_groups
from ._votes import ranking, vote, vote_and_count

SELECTIONS = ("auto", "votes", "spa", "xray", "smooth")

# The norm of the negative part over that of X. No nonnegative product can have a smaller relative error.
_NEGATIVE_WARNING, _NEGATIVE_ERROR = 0.1, 0.2


def passes_over(X: Any, backend: str | None) -> Passes:
    if isinstance(X, Passes):
        return X
    if is_dask_array(X):
        return DaskPasses(X, backend)
    return KroneckerPasses(X, backend) if isinstance(X, Kronecker) else Passes(X, backend)


def check_signs(X: Passes) -> None:
    _, squares, negatives = X.moments.sum(axis=1)
    share = math.sqrt(negatives / (squares or 1))
    message = (
        f"Negative values in data make up {share:.0%} of X's norm, and NMF needs nonnegative data; "
        "shift it, as in X - X.min(), or X + 273.15 for Celsius"
    )
    if share > _NEGATIVE_ERROR:
        raise ValueError(message)
    if share > _NEGATIVE_WARNING:
        warnings.warn(message, stacklevel=4)


def _sketch_size(compression: str | None, k: int | None) -> int:
    if compression == "power":
        return 64 if k is None else max(k + 10, 20)  # Tepper and Sapiro's choice
    return _vote_size(k)


def _vote_size(k: int | None) -> int:
    return 128 if k is None else max(64, math.ceil(2 * k * math.log(k)))


@dataclass
class Selection:
    X: Passes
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
        groups = smooth_groups(compression.cloud, k, votes, compression.seed)
        return np.array([group.typical for group in groups], np.intp), groups
    return (spa if selection == "spa" else xray)(compression.cloud, k), None


def select(
    X: Any, k: int | None, selection: str, method: str | None, projections: int | None, seed: Seed, backend: str | None,
    want_votes: bool,
) -> Selection:  # fmt: skip
    check_choice("selection", selection, SELECTIONS)
    check_choice("compression", method, COMPRESSIONS)
    k = None if k is None else check_count("k", k)
    projections = None if projections is None else check_count("projections", projections)
    seed = resolve_seed(seed)
    if isinstance(X, Kronecker) and selection == "smooth":
        raise ValueError("selection='smooth' needs explicit columns, which a Kronecker lacks; use 'auto'")
    passes = passes_over(X, backend)
    if k is not None and k > passes.shape[1]:
        raise ValueError(f"k = {k} is more than the {passes.shape[1]} columns of X; lower k, or transpose X")
    check_signs(passes)
    if not passes.moments[1].any():
        raise ValueError(
            "X is all zeros, or too small to square in float64, so it has no anchors; check or rescale it"
        )

    size, may_draw_more = projections or _vote_size(k), projections is None
    compression = Compression(passes, method, projections or _sketch_size(method, k), seed, may_draw_more)
    asked_for = k
    if k is None:
        votes, k = vote_and_count(compression, size, may_draw_more)
        if may_draw_more and _sketch_size(method, k) > compression.size:
            compression = Compression(passes, method, _sketch_size(method, k), seed, may_draw_more)
    elif want_votes or selection not in ("spa", "xray"):
        votes = vote(
            compression, size, k, may_draw_more and selection == "votes", keep_cloud=selection != "votes"
        )
    else:
        votes = np.zeros(0, np.intp)

    parts = repeated_parts(compression) if selection in ("auto", "votes") else None
    if parts is not None and (asked_for is None or asked_for >= len(parts)):
        anchors, groups = parts, None
    else:
        anchors, groups = _run_selector(selection, compression, k, votes)
    if asked_for and len(anchors) < asked_for:
        mend = "selection='auto' can go beyond the rank" if selection == "spa" else "lower k"
        mend = "raise projections" if projections else mend
        warnings.warn(
            f"found only {len(anchors)} distinct anchors, not {k}; X may have no more ({mend})", stacklevel=3
        )
    return Selection(passes, anchors, votes, seed, groups)
