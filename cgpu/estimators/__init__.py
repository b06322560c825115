"""scikit-learn estimators. Samples are rows."""

from cgpu._base.exports import publish as _publish

from ._consensus import ConsensusNMF
from ._fourier import FourierFeatures
from ._general_nmf import NMF, non_negative_factorization
from ._linear_svc import LinearSVC
from ._nmf import SeparableNMF
from ._patch import patch_sklearn
from ._pca import PCA, SketchedPCA
from ._projection import CountGaussProjection
from ._svc import SketchedSVC
from ._truncated_svd import TruncatedSVD

__all__ = [
    "NMF",
    "PCA",
    "ConsensusNMF",
    "CountGaussProjection",
    "FourierFeatures",
    "LinearSVC",
    "SeparableNMF",
    "SketchedPCA",
    "SketchedSVC",
    "TruncatedSVD",
    "non_negative_factorization",
    "patch_sklearn",
]

_publish(__name__)
