"""The tuned CPU backend: compiled kernels that release the GIL, on a pool of threads."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import BackendName
from cgpu.backends._blas import serial_blas
from cgpu.backends._numpy import NumpyBackend, as_csr
from cgpu.backends._routes import SCATTER_FIRST

from . import tuning
from .entries.tables import draw_table
from .multiply.index_kernels import ascending
from .routes import CHOICES, RATES, choose
from .runtime.jit import kernel, readonly
from .runtime.threads import run, split, task_count


@kernel
def _finite(values: Any) -> bool:
    bad = False
    for k in range(len(values)):
        bad |= values[k] - values[k] != 0
    return not bad


def _check_pointers(X: Any) -> None:
    """The kernels check indices as they go, but rely on the pointers to divide the work."""
    if isinstance(X, Sparse) and X.layout != "coo":
        pointers = X.pointers
        if len(pointers) < tuning.LEAST_COMPILED_CHECK:
            rising = [not np.count_nonzero(pointers[1:] < pointers[:-1])]
        else:
            parts = split(len(pointers), task_count(0.3 * len(pointers), deterministic=False))
            rising = run(lambda part: ascending(readonly(pointers[part[0] : part[1] + 1])), parts)
        if pointers[0] != 0 or pointers[-1] != len(X.values) or not all(rising):
            raise MalformedSparse


class NumbaBackend(NumpyBackend):
    """`spread` is inherited: it only copies rows, and is bound by writing its result."""

    name: BackendName = "numba"
    rates = RATES

    def _run(self, operation: str, *arguments: Any) -> Any:
        """Run the operation's kernel. It returns NotImplemented where the operation is to be composed from others."""
        if not (kernel := choose(operation, *arguments, self.deterministic).kernel):
            return NotImplemented
        _check_pointers(arguments[0])
        return kernel(*arguments, self.deterministic)

    def kernel_for(self, operation: str) -> Callable[..., Any] | None:
        return functools.partial(self._run, operation) if operation in CHOICES else None

    def between_passes(self) -> AbstractContextManager[None]:
        return serial_blas()

    def scatters_first(self, T: Projection, X: Matrix) -> bool:
        return choose("sketch", X, T, self.deterministic).route is SCATTER_FIRST

    def scatter(self, S: Hashing, X: Matrix) -> np.ndarray:
        return self._run("scatter", X, S)

    def project(self, T: Projection, X: Matrix) -> np.ndarray:
        return self._run("project", X, T)

    def multiply(self, X: Matrix, table: np.ndarray) -> np.ndarray:
        if isinstance(X, Sparse) and X.other_layout is not None:  # gathering is quicker than scattering
            X = as_csr(X.T).T
        return self._run("multiply", X, table)

    def columns(self, T: Projection, count: int, dtype: np.dtype) -> np.ndarray:
        if count * T.rows <= tuning.RANDOM_START and not T.hashing:
            return super().columns(T, count, dtype)
        return draw_table(T, range(count), dtype)

    def all_finite(self, result: np.ndarray) -> bool:
        if result.size < tuning.LEAST_COMPILED_CHECK:
            return NumpyBackend.all_finite(self, result)
        values = readonly(result.ravel("K"))
        parts = split(len(values), task_count(0.2 * len(values), self.deterministic))
        return all(run(lambda part: _finite(values[part[0] : part[1]]), parts))
