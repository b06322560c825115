"""The one model of what work costs, in multiply-adds of a large dense float64 product.

It chooses between a product's two orders of work, and tells a small job from a large one. The figures are rough.
"""

from __future__ import annotations

from typing import NamedTuple

from cgpu._base.chunked import Chunked
from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix

_PER_SECOND = 25e9  # on one core
SMALL_PRODUCT, SMALL_FIT = 0.05 * _PER_SECOND, 0.5 * _PER_SECOND

_CELL = 40  # clearing, filling and reading one cell of S @ X
_COPY = 10  # BLAS's copy of one entry of a C-ordered X, which scattering it does not need
_STAGING = 40  # of one nonzero for the fused product, beyond what scattering it takes
_LAYER = 12  # adding one float64 to one more bucket

# What only the numpy backend pays in full.
_HASH = 500  # making one entry of S
_DENSE_READ, _SPARSE_READ = 20, 500  # reading or writing one value
_DENSE_VECTOR, _SPARSE_VECTOR = 3, 25  # for each entry of X and each vector in a fit
_VECTOR_ENTRY = 200  # what a fit does with one entry of a vector between two passes
_LEAST_SQUARES_CELL = 1250  # for each problem in a few nonnegative variables, and each pair of those


class Rates(NamedTuple):
    """The costs in which backends differ most."""

    normal: float
    """Making one entry of G."""
    sparse_term: float
    """A multiply-add in a sparse product."""


NUMPY_RATES = Rates(normal=250, sparse_term=12)


class Operand(NamedTuple):
    """As much of a matrix as its costs depend on. An operator reduces its `rows`."""

    rows: int
    columns: int
    stored: int
    sparse: bool
    width: float = 1
    """Of a value, in units of a float64."""
    row_major: bool = False

    @classmethod
    def of(cls, X: Matrix | Chunked, axis: int = 0) -> Operand:
        rows, columns = X.shape[axis], X.shape[1 - axis]
        stored = (X.stored or rows * columns) if isinstance(X, Chunked) else X.values.size
        return cls(rows, columns, stored, X.sparse)

    @classmethod
    def as_laid_out(cls, X: Matrix) -> Operand:
        if isinstance(X, Dense):
            return cls(*X.shape, X.values.size, sparse=False, width=X.dtype.itemsize / 8, row_major=X.row_major)
        return cls.of(X)


def order_costs(T: Projection, X: Operand, rates: Rates) -> tuple[float, float]:
    """The cost of adding up columns of T, and that of `G @ (S @ X)`, apart from what both must do."""
    m, layers = T.rows, T.layers
    met = X.rows if not X.sparse or X.rows < X.stored else X.stored
    drawn = min(T.hashing.buckets, met * layers) if T.hashing else met
    columns = drawn * rates.normal + (met * layers * rates.sparse_term if layers > 1 else 0)
    if X.sparse:
        direct = m * columns + X.stored * (m * rates.sparse_term + _STAGING)
        scattering = X.stored * (layers - 1) * float(_STAGING)
    else:
        direct = m * max(met * rates.normal, columns) + X.stored * (m * X.width + _COPY * X.row_major)
        scattering = X.stored * (layers - 1) * _LAYER * X.width
    if not T.hashing:
        return direct, direct
    return direct, scattering + T.hashing.buckets * (m * rates.normal + X.columns * (m * X.width + _CELL))


def product_cost(T: Hashing | Projection, X: Operand) -> float:
    """The cost of `T @ X` on the numpy backend."""
    S = T if isinstance(T, Hashing) else T.hashing
    reading = X.stored * (_SPARSE_READ if X.sparse else _DENSE_READ)
    scattering = S.layers * (min(X.rows, X.stored) * _HASH + reading) if S else 0
    if isinstance(T, Hashing):
        return scattering + T.buckets * X.columns * _DENSE_READ
    return scattering + reading + min(order_costs(T, X, NUMPY_RATES)) + T.rows * X.columns * _DENSE_READ


def pass_cost(X: Operand, vectors: float) -> float:
    """The cost on the numpy backend of multiplying X by so many vectors in a fit, with the work on those."""
    per_entry = _SPARSE_VECTOR if X.sparse else _DENSE_VECTOR
    return vectors * (X.stored * per_entry + (X.rows + X.columns) * _VECTOR_ENTRY)


def least_squares_cost(problems: int, variables: int) -> float:
    """The cost on the numpy backend of so many problems of nonnegative least squares."""
    return problems * (variables + 2) ** 2 * _LEAST_SQUARES_CELL


class Effort(NamedTuple):
    """A guess at what an algorithm does."""

    vectors: float
    """By how many it multiplies X or its transpose, over all its passes."""
    problems: int = 0
    variables: int = 0
    """How many problems of nonnegative least squares it solves, and their size."""

    def cost(self, X: Operand) -> float:
        reading = 3 * X.stored * (_SPARSE_READ if X.sparse else _DENSE_READ)
        return reading + pass_cost(X, self.vectors) + least_squares_cost(self.problems, self.variables)
