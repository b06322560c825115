"""The tuned CPU backend: compiled kernels that release the GIL, on a pool of threads."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..._base.faults import MalformedSparse
from ..._base.generator import Hashing, Projection
from ..._base.matrix import Dense, Matrix, Sparse
from .._numpy import NumpyBackend
from . import gram, nonnegative, normal, residual, samples, vectors
from .chunks import in_short_columns
from .dense import is_small, multiply_dense, project_dense
from .gather import gathering_pays, multiply_sparse, project_sparse
from .index_kernels import ascending
from .jit import frozen, kernel
from .moments import dense_moments
from .scatter import Scatter
from .tables import draw_table
from .threads import run, serial_blas, split, task_count


@kernel
def _finite(values: Any) -> bool:
    bad = False
    for k in range(len(values)):
        bad |= values[k] - values[k] != 0
    return not bad


def _check_pointers(X: Matrix) -> None:
    """The kernels check indices as they go, but rely on the pointers to share out the work."""
    if isinstance(X, Sparse) and X.layout != "coo":
        pointers = frozen(X.pointers)
        parts = split(len(pointers), task_count(0.3 * len(pointers), deterministic=False))
        rising = run(lambda part: ascending(pointers[part[0] : part[1] + 1]), parts)
        if pointers[0] != 0 or pointers[-1] != len(X.values) or not all(rising):
            raise MalformedSparse


class NumbaBackend(NumpyBackend):
    """`spread` is inherited: it only copies rows, and is bound by writing its result."""

    name = "numba"
    sparse_penalty = 3.5

    def between_passes(self) -> AbstractContextManager[None]:
        return serial_blas()

    def scatter(self, S: Hashing, X: Matrix) -> np.ndarray:
        _check_pointers(X)
        return Scatter(S, X, self.deterministic).compute()

    def projects_best(self, T: Projection, X: Matrix) -> bool:
        if isinstance(X, Sparse):
            return gathering_pays(T, X)
        return is_small(T, X) or samples.suits(T, X)

    def project(self, T: Projection, X: Matrix) -> np.ndarray:
        if isinstance(X, Dense):
            in_blocks = samples.suits(T, X) and not is_small(T, X)
            return (samples.project_samples if in_blocks else project_dense)(T, X, self.deterministic)
        _check_pointers(X)
        return in_short_columns(X, lambda short: project_sparse(T, short, self.deterministic))

    def multiply(self, X: Matrix, table: np.ndarray) -> np.ndarray:
        if isinstance(X, Dense):
            return multiply_dense(X, table, self.deterministic)
        _check_pointers(X)
        if vectors.suits(X, table):
            return vectors.multiply_vector(X, table, self.deterministic)
        return in_short_columns(X, lambda short: multiply_sparse(short, table, self.deterministic))

    def columns(self, T: Projection, count: int, dtype: np.dtype) -> np.ndarray:
        return draw_table(T, range(count), dtype)

    def moments(self, X: Matrix) -> np.ndarray:
        return dense_moments(X, self.deterministic) if isinstance(X, Dense) else super().moments(X)

    def normal_residual(
        self, X: Matrix, x: np.ndarray, b: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        if not residual.can_fuse(X, x):
            return super().normal_residual(X, x, b)
        _check_pointers(X)
        return residual.fused_normal_residual(X, x, b, self.deterministic)

    def normal_product(self, X: Matrix, table: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        if not normal.can_fuse(X):
            return super().normal_product(X, table, weights)
        _check_pointers(X)
        return normal.fused_normal_product(X, table, weights, self.deterministic)

    def gram(self, X: Matrix, beside: np.ndarray) -> np.ndarray:
        _check_pointers(X)
        if isinstance(X, Sparse) and gram.pairs_pay(X, X.shape[1] * X.shape[0] * X.shape[1] / 2):
            return gram.sparse_gram(X, beside, self.deterministic)
        return gram.dense_gram(X, beside, self.deterministic)

    def quadratic_forms(self, X: Matrix, factor: np.ndarray, may_square: bool) -> np.ndarray:
        _check_pointers(X)
        if (
            may_square
            and isinstance(X, Sparse)
            and gram.pairs_pay(X, self.sparse_penalty * len(X.values) * factor.shape[1])
        ):
            return gram.sparse_forms(X, factor @ factor.T, self.deterministic)
        return super().quadratic_forms(X, factor, may_square)

    def descend(self, factor: np.ndarray, products: np.ndarray, gram: np.ndarray, sweeps: int) -> None:
        nonnegative.descend(factor, products, gram, sweeps)

    def nonnegative_fit(
        self, A: np.ndarray, targets: np.ndarray, free: np.ndarray, constraint: np.ndarray | None
    ) -> np.ndarray | None:
        return nonnegative.active_set(A, targets, free, constraint)

    def all_finite(self, result: np.ndarray) -> bool:
        if result.size < 2**18:  # not worth compiling for
            return NumpyBackend.all_finite(self, result)
        values = frozen(result.ravel("K"))
        parts = split(len(values), task_count(0.2 * len(values), self.deterministic))
        return all(run(lambda part: _finite(values[part[0] : part[1]]), parts))
