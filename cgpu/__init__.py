"""CountGauss: multiply huge matrices by a Gaussian matrix in one pass over their nonzeros."""

from ._files import load
from ._operators import CountGauss, CountSketch, Gaussian, sketch
from ._version import __version__
from .backends import available_backends

__all__ = ["CountGauss", "CountSketch", "Gaussian", "__version__", "available_backends", "load", "sketch"]
