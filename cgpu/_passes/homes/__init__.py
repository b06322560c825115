"""The places where X can live. Importing one registers it."""

from . import dask, memory, stream  # noqa: F401
