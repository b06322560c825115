"""scikit-learn estimators. Samples are rows."""

from ._nmf import SeparableNMF

__all__ = ["SeparableNMF"]
