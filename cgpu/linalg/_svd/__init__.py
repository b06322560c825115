"""The truncated SVD: a front that chooses, and a file for each solver."""

from .front import svd

__all__ = ["svd"]
