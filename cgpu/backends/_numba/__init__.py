"""The tuned CPU backend: compiled kernels that release the GIL, on a pool of threads."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from cgpu._base.faults import MalformedSparse
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import BackendName
from cgpu.backends._blas import serial_blas
from cgpu.backends._numpy import NumpyBackend
from cgpu.backends._protocol import Report
from cgpu.backends._routes import SCATTER_FIRST

from . import tuning
from .entries.tables import draw_table
from .fused import cosines, nonnegative
from .fused.descent import pushed_descent
from .fused.dual_descent import dual_descent
from .fused.ratios import multiplicative_step, ratio_product
from .multiply.index_kernels import ascending
from .routes import RATES, choose
from .runtime.jit import kernel, readonly
from .runtime.threads import run, split, task_count


@kernel
def _finite(values: Any) -> bool:
    bad = False
    for k in range(len(values)):
        bad |= values[k] - values[k] != 0
    return not bad


def _check_pointers(X: Matrix) -> None:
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

    def _run(self, operation: str, X: Matrix, *arguments: Any) -> Any:
        """Run the operation's kernel, or give None if it is to be composed from others."""
        if not (kernel := choose(operation, X, *arguments, self.deterministic).kernel):
            return None
        _check_pointers(X)
        return kernel(X, *arguments, self.deterministic)

    def between_passes(self) -> AbstractContextManager[None]:
        return serial_blas()

    def scatters_first(self, T: Projection, X: Matrix) -> bool:
        return choose("sketch", X, T, self.deterministic).route is SCATTER_FIRST

    def scatter(self, S: Hashing, X: Matrix) -> np.ndarray:
        return self._run("scatter", X, S)

    def project(self, T: Projection, X: Matrix) -> np.ndarray:
        return self._run("project", X, T)

    def multiply(self, X: Matrix, table: np.ndarray) -> np.ndarray:
        return self._run("multiply", X, table)

    def columns(self, T: Projection, count: int, dtype: np.dtype) -> np.ndarray:
        if count * T.rows <= tuning.RANDOM_START and not T.hashing:
            return super().columns(T, count, dtype)
        return draw_table(T, range(count), dtype)

    def moments(self, X: Matrix) -> np.ndarray:
        return super().moments(X) if (sums := self._run("moments", X)) is None else sums

    def normal_residual(self, X: Matrix, x: np.ndarray, b: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        return self._run("normal residual", X, x, b) or super().normal_residual(X, x, b)

    def normal_product(self, X: Matrix, table: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        product = self._run("normal product", X, table, weights)
        return super().normal_product(X, table, weights) if product is None else product

    def gram(self, X: Matrix, appended: np.ndarray) -> np.ndarray:
        return self._run("gram", X, appended)

    def quadratic_forms(self, X: Matrix, factor: np.ndarray, may_square: bool) -> np.ndarray:
        forms = self._run("quadratic forms", X, factor, may_square)
        return super().quadratic_forms(X, factor, may_square) if forms is None else forms

    def ratio_product(self, X: Matrix, U: np.ndarray, V: np.ndarray, with_logs: bool) -> np.ndarray:
        if not isinstance(X, Sparse):
            return super().ratio_product(X, U, V, with_logs)
        _check_pointers(X)
        return ratio_product(X, U, V, with_logs)

    def multiplicative_step(
        self, factor: np.ndarray, ratios: np.ndarray, gains: np.ndarray, last: np.ndarray, floor: float, weight: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        return multiplicative_step(factor, ratios, gains, last, floor, weight)

    def to_cosines(self, Z: np.ndarray, frequency: float, phases: np.ndarray, amplitude: float) -> None:
        assert Z.flags.forc
        cosines.to_cosines(Z, frequency, phases, amplitude)

    def pushed_descent(
        self, current: np.ndarray, previous: np.ndarray, weight: float, products: np.ndarray, gram: np.ndarray,
        sweeps: int, with_gram: bool,
    ) -> tuple[np.ndarray, np.ndarray] | None:  # fmt: skip
        return pushed_descent(current, previous, weight, products, gram, sweeps, with_gram, self.deterministic)

    def nonnegative_fit(
        self, A: np.ndarray, targets: np.ndarray, free: np.ndarray, constraint: np.ndarray | None
    ) -> np.ndarray:
        H = nonnegative.active_set(A, targets, free, constraint)
        return super().nonnegative_fit(A, targets, free, constraint) if H is None else H

    def dual_descent(
        self, X: Matrix, signed_costs: np.ndarray, tol: float, most_epochs: int, seed: int, report: Report
    ) -> tuple[np.ndarray, np.ndarray, int] | None:
        if not (isinstance(X, Sparse) and X.layout == "csr" and len(X.values)):
            return None
        _check_pointers(X)
        return dual_descent(X, signed_costs, tol, most_epochs, seed, report)

    def all_finite(self, result: np.ndarray) -> bool:
        if result.size < tuning.LEAST_COMPILED_CHECK:
            return NumpyBackend.all_finite(self, result)
        values = readonly(result.ravel("K"))
        parts = split(len(values), task_count(0.2 * len(values), self.deterministic))
        return all(run(lambda part: _finite(values[part[0] : part[1]]), parts))
