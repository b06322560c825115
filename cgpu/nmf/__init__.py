"""Separable nonnegative matrix factorisation on a sketch. See docs/nmf.md."""

from cgpu._base.exports import publish as _publish

from ._anchors.conditioning import condition_number, projections_for
from ._factorize import Factorization, factorize, find_anchors

__all__ = ["Factorization", "condition_number", "factorize", "find_anchors", "projections_for"]

_publish(__name__)
