"""Least squares, low-rank decompositions and leverage scores. See docs/linalg.md."""

from cgpu._base.exports import publish as _publish

from ._interpolative import interpolative
from ._leverage import leverage_scores
from ._lstsq import LeastSquares, lstsq
from ._svd import svd

__all__ = ["LeastSquares", "interpolative", "leverage_scores", "lstsq", "svd"]

_publish(__name__)
