"""Separable nonnegative matrix factorisation on a sketch, and the choice of a rank. See docs/nmf.md."""

from cgpu._base.exports import publish as _publish

from ._anchors.conditioning import condition_number, projections_for
from ._factorize import Factorization, factorize, find_anchors
from ._rank import RankChoice, choose_rank

__all__ = [
    "Factorization",
    "RankChoice",
    "choose_rank",
    "condition_number",
    "factorize",
    "find_anchors",
    "projections_for",
]

_publish(__name__)
