"""Separable nonnegative matrix factorisation on a sketch. See docs/nmf.md."""

from ._factorize import Factorization, factorize, find_anchors
from ._votes import condition_number, projections_for

__all__ = ["Factorization", "condition_number", "factorize", "find_anchors", "projections_for"]
