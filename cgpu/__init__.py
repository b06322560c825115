"""CountGauss: multiply huge matrices by a Gaussian matrix in one pass over their nonzeros."""

from . import _dask, linalg, nmf  # noqa: F401  (_dask registers the lazy products, without importing Dask)
from ._accumulator import Accumulator
from ._bounds import buckets_for, margin_bounds, tv_bound
from ._files import load
from ._guarantees import certify
from ._kronecker import Kronecker
from ._operators import CountGauss, CountSketch, Gaussian, sketch
from ._version import __version__
from .backends import available_backends

__all__ = [
    "Accumulator",
    "CountGauss",
    "CountSketch",
    "Gaussian",
    "Kronecker",
    "__version__",
    "available_backends",
    "buckets_for",
    "certify",
    "linalg",
    "load",
    "margin_bounds",
    "nmf",
    "sketch",
    "tv_bound",
]
