"""Least squares: a front that chooses, and a file for each solver."""

from .front import LeastSquares, lstsq

__all__ = ["LeastSquares", "lstsq"]
