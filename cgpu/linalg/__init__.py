"""Least squares, low-rank SVD and leverage scores, by sketching. See docs/linalg.md."""

from .._base.exports import publish as _publish
from ._leverage import leverage_scores
from ._lstsq import LeastSquares, lstsq
from ._svd import svd

__all__ = ["LeastSquares", "leverage_scores", "lstsq", "svd"]

_publish(__name__)
