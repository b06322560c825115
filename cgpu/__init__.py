"""CountGauss: multiply huge matrices by a Gaussian matrix in one pass over their nonzeros."""

import importlib as _importlib
import typing as _typing

from . import _old_names, linalg, nmf
from ._base.configuration import configure
from ._base.exports import publish as _publish
from ._guarantees import Certificate, buckets_for, certify, margin_bounds, tv_bound
from ._operators import CountGauss, CountSketch, Gaussian, sketch
from ._passes.homes.kronecker import Kronecker
from ._passes.views.normalized import log_normalize
from ._streams.accumulator import Accumulator
from ._version import __version__
from .backends import available_backends

__all__ = [
    "Accumulator",
    "Certificate",
    "CountGauss",
    "CountSketch",
    "Dataset",
    "Gaussian",
    "Kronecker",
    "Scan",
    "__version__",
    "available_backends",
    "buckets_for",
    "certify",
    "configure",
    "linalg",
    "load",
    "log_normalize",
    "margin_bounds",
    "nmf",
    "read",
    "scan",
    "sketch",
    "tv_bound",
]

# The readers of files are a third of the time that importing takes, so they wait until they are used.
_READERS = {"Dataset": "._files", "load": "._files", "read": "._files", "Scan": "._files.scan", "scan": "._files.scan"}

_publish(__name__)
_old_names.provide_old_modules()

if _typing.TYPE_CHECKING:
    from . import estimators as estimators
    from . import jax as jax
    from . import plots as plots
    from . import torch as torch
    from ._files import Dataset, load, read
    from ._files.scan import Scan, scan
else:

    def __getattr__(name: str) -> object:
        """Import the readers, and the packages that need heavy libraries, when they are first used."""
        if name in _READERS:
            for each, module in _READERS.items():
                globals()[each] = getattr(_importlib.import_module(module, __name__), each)
            _publish(__name__)
            return globals()[name]
        if name in ("estimators", "plots", "torch", "jax"):
            try:
                return _importlib.import_module(f".{name}", __name__)
            except ImportError as error:  # `hasattr`, and tools that inspect modules, expect this kind
                raise AttributeError(str(error)) from error
        raise AttributeError(f"module 'cgpu' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_READERS, "estimators"})
