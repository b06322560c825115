"""scikit-learn estimators. Samples are rows."""

from cgpu._base.exports import publish as _publish

from ._nmf import SeparableNMF
from ._pca import SketchedPCA
from ._projection import CountGaussProjection
from ._svc import SketchedSVC

__all__ = ["CountGaussProjection", "SeparableNMF", "SketchedPCA", "SketchedSVC"]

_publish(__name__)
