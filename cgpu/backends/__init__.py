"""The backends. Only this package knows numba or CuPy, and it imports them on first use."""

from __future__ import annotations

import functools
import sys
from types import ModuleType
from typing import Any

import numpy as np

from cgpu._base.configuration import named_backend
from cgpu._base.generator import Hashing
from cgpu._base.matrix import Matrix, Sparse, on_host
from cgpu._base.notes import note_once
from cgpu._base.types import BackendName, DeviceArray

from . import _cuda, _numpy
from ._choice import NAMES as NAMES
from ._choice import Execution as Execution
from ._choice import why_unavailable as why_unavailable
from ._numpy import NumpyBackend
from ._protocol import Backend

__all__ = ["available_backends"]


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


@functools.cache
def _on_cpu(name: str, deterministic: bool) -> Backend:
    if name == "numba":
        import numba

        from ._numba import NumbaBackend

        if not numba.config.DISABLE_JIT:
            return NumbaBackend(deterministic)
        note_once("compiling", "NUMBA_DISABLE_JIT is set, so the numpy backend computes in place of numba")
    return NumpyBackend(deterministic)


def host_backend(execution: Execution) -> Backend:
    """The backend that does the host's part of a problem."""
    return _on_cpu(execution.for_host_arrays().backend, execution.deterministic)


def backend_for(execution: Execution, X: Matrix) -> Backend:
    if execution.backend == "cuda":
        return _cuda.create(on_host(X), execution.deterministic)
    return _on_cpu(execution.backend, execution.deterministic)


def without_repeats(X: Sparse) -> Sparse:
    """X with at most one entry in each cell, where X is."""
    if on_host(X):
        return _numpy.without_repeats(X)
    from ._cuda.multiply import repeats

    return repeats.without_repeats(X)


def for_many_passes(X: Matrix) -> Matrix:
    """A matrix on a device, checked and with leave to keep a copy in its other layout."""
    from ._cuda.multiply import layouts

    return X if not isinstance(X, Sparse) or X.other_layout is not None else layouts.for_many_passes(X)


def as_csr(X: Sparse) -> Sparse:
    """A checked matrix as a CSR, where it is."""
    if on_host(X):
        return _numpy.as_csr(X)
    from ._cuda.multiply import layouts, sorting

    return layouts.as_csr(X) or sorting.sorted_by_rows(X)


def as_library_matrix(X: Matrix) -> Any:
    """A dense matrix, a CSR or a CSC as an array of NumPy, SciPy or CuPy, on the same buffers."""
    if not isinstance(X, Sparse):
        return X.values
    if on_host(X):
        return X.to_scipy()
    import cupyx.scipy.sparse

    indices = X.columns if X.layout == "csr" else X.rows
    return getattr(cupyx.scipy.sparse, f"{X.layout}_matrix")((X.values, indices, X.pointers), shape=X.shape)


def formula_on_device(*arguments: Any, **options: Any) -> DeviceArray:
    from ._cuda.runtime import formulas

    return formulas.evaluate(*arguments, **options)


def text_parsers() -> tuple[ModuleType, int] | None:
    """The module of compiled parsers and how many threads may run them, unless numba is missing or not wanted."""
    if named_backend()[0] == "numpy" or host_backend(Execution("numba")).name != "numba":
        return None
    from ._numba.runtime.threads import thread_limit
    from ._numba.text import lines

    return (lines, thread_limit()) if sys.byteorder == "little" else None


def scatter_outer_products(S: Hashing, left: np.ndarray, right: np.ndarray, execution: Execution) -> np.ndarray | None:
    """S times each `left[i].T @ right[i]`, flattened, by one CPU kernel; or None, where forming them is as quick."""
    if host_backend(execution).name != "numba" or execution.deterministic:
        return None
    from ._numba import tuning
    from ._numba.scatter import outer_products

    examples, terms, _ = left.shape
    suits = S.layers == 1 and left.dtype == right.dtype == np.float32 and S.buckets <= left.shape[2] * right.shape[2]
    pays = examples >= tuning.FEWEST_EXAMPLES and terms <= tuning.MOST_OUTER_TERMS
    return outer_products.scatter_outer_products(S, left, right) if suits and pays else None
