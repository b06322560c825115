"""Chooses a backend. Only this package knows numba or CuPy, and it imports them on first use."""

from __future__ import annotations

import functools
import importlib
import os
import sys
from types import ModuleType
from typing import get_args

import numpy as np

from cgpu._base.generator import Hashing
from cgpu._base.matrix import Matrix, Sparse, on_host
from cgpu._base.notes import note_once
from cgpu._base.types import BackendName

from . import _cuda, _numpy, _small_jobs
from ._numpy import NumpyBackend
from ._protocol import Backend, HostBackend

__all__ = ["available_backends"]

NAMES: tuple[BackendName, ...] = get_args(BackendName)


@functools.cache
def why_unavailable(name: str) -> str | None:
    if name == "cuda":
        return _cuda.find_problem()
    try:
        importlib.import_module(f"._{name}", __name__)
    except (ImportError, OSError) as error:
        return f"{' '.join(str(error).split())}; install it with 'pip install {name}'"
    return None


def available_backends() -> list[BackendName]:
    """Find the backends that work on this machine.

    Returns
    -------
    list of str
        Their names.

    Examples
    --------
    >>> "numpy" in available_backends()
    True
    """
    return [name for name in NAMES if why_unavailable(name) is None]


def resolve_backend(name: str | None, host_input: bool = True) -> BackendName:
    """The named backend, else that of CGPU_BACKEND, else the fastest one where the input lives."""
    origin = "backend"
    if name is None:
        name, origin = os.environ.get("CGPU_BACKEND") or None, "CGPU_BACKEND"
    if name is None:
        name = "cuda" if not host_input else "numpy" if why_unavailable("numba") else "numba"
    if name not in NAMES:
        raise ValueError(f"{origin} must be one of {', '.join(map(repr, NAMES))}, not {name!r}")
    if not host_input and name != "cuda":
        raise ValueError(f"X is on a GPU, but {origin} is {name!r}; use 'cuda', or bring X to the host with X.get()")
    if reason := why_unavailable(name):
        raise RuntimeError(f"the {name} backend is unavailable: {reason}")
    return name


def host_backend(name: str | None) -> BackendName:
    """For small host arrays, in a problem for which that backend was named."""
    name = name or os.environ.get("CGPU_BACKEND") or "numba"
    return "numba" if name == "numba" and not why_unavailable("numba") else "numpy"


@functools.cache
def _on_cpu(name: str, deterministic: bool) -> HostBackend:
    if name == "numba":
        import numba

        from ._numba import NumbaBackend

        if not numba.config.DISABLE_JIT:
            return NumbaBackend(deterministic)
        note_once("compiling", "NUMBA_DISABLE_JIT is set, so the numpy backend computes in place of numba")
    return NumpyBackend(deterministic)


def backend_for_host_work(name: str | None) -> HostBackend:
    """The one that does the host's part of a problem for which that backend was named."""
    return _on_cpu(host_backend(name), False)


def choose_backend(name: str | None, X: Matrix, deterministic: bool = False) -> Backend:
    host_input = on_host(X)
    name = resolve_backend(name, host_input)
    return _cuda.create(host_input, deterministic) if name == "cuda" else _on_cpu(name, bool(deterministic))


def without_repeats(X: Sparse) -> Sparse:
    """X with at most one entry in each cell, where X is."""
    if on_host(X):
        return _numpy.without_repeats(X)
    from ._cuda import repeats

    return repeats.without_repeats(X)


def for_many_passes(X: Matrix) -> Matrix:
    """A matrix on a device, checked and with leave to keep a copy in its other layout."""
    from ._cuda import layouts

    return X if not isinstance(X, Sparse) or X.other_layout is not None else layouts.for_many_passes(X)


def as_csr(X: Sparse) -> Sparse:
    """A checked matrix as a CSR, where it is."""
    if on_host(X):
        csr = X.to_scipy().tocsr()
        return Sparse("csr", X.shape, csr.data, csr.indptr, csr.indices)
    from ._cuda import layouts

    return layouts.as_csr(X) or layouts.sorted_by_rows(X)


def text_parsers() -> tuple[ModuleType, int] | None:
    """The module of compiled parsers and how many threads may run them, unless numba is missing or not wanted."""
    if os.environ.get("CGPU_BACKEND") == "numpy" or backend_for_host_work("numba").name != "numba":
        return None
    from ._numba.runtime.threads import thread_limit
    from ._numba.text import lines

    return (lines, thread_limit()) if sys.byteorder == "little" else None


def scatter_outer_products(S: Hashing, left: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """S times each `left[i].T @ right[i]`, flattened, by one CPU kernel; or None, where forming them is as quick."""
    if backend_for_host_work("numpy" if _small_jobs.is_inside_small_job() else None).name != "numba":
        return None
    from ._numba import tuning
    from ._numba.scatter import outer_products

    examples, terms, _ = left.shape
    suits = S.layers == 1 and left.dtype == right.dtype == np.float32 and S.buckets <= left.shape[2] * right.shape[2]
    pays = examples >= tuning.FEWEST_EXAMPLES and terms <= tuning.MOST_OUTER_TERMS
    return outer_products.scatter_outer_products(S, left, right) if suits and pays else None
