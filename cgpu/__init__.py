"""CountGauss: multiply huge matrices by a Gaussian matrix in one pass over their nonzeros."""

from . import _old_names, linalg, nmf
from ._base.exports import publish as _publish
from ._files import load
from ._files.scan import scan
from ._guarantees import Certificate, buckets_for, certify, margin_bounds, tv_bound
from ._operators import CountGauss, CountSketch, Gaussian, sketch
from ._passes.kronecker import Kronecker
from ._streams.accumulator import Accumulator
from ._version import __version__
from .backends import available_backends

__all__ = [
    "Accumulator",
    "Certificate",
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
    "scan",
    "sketch",
    "tv_bound",
]

_publish(__name__)
_old_names.provide_old_modules()
