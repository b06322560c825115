"""Checks of the passes and small steps from which the solvers are built, against the numpy backend."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from cgpu._base.matrix import Sparse
from cgpu._passes import Home, Part, Pass, backend_of, home_of, run_algorithm
from cgpu._passes.cosines import to_cosines
from cgpu._passes.dense.descent import extrapolated_descent
from cgpu._passes.dense.formulas import column_maxima, column_sums, evaluated
from cgpu._passes.dense.interior_point import newton_steps
from cgpu._passes.dense.nonnegative import nnls
from cgpu._passes.entries import fitted_entries, row_grams
from cgpu._passes.products import inner, normal_residual, times
from cgpu._passes.quadratic import gram_matrix, normal_product_of_part, squared_row_norms
from cgpu._passes.ratios import ratio_product
from cgpu._passes.statistics import moments

from .check import Comparison, Target, tolerance_for

_COLUMNS = 40
_ROWS_PER_PROBLEM = 30  # the reference is slow at the small steps, so they get fewer rows


def _ragged(rows: int, dtype: str) -> Any:
    """A positive CSR matrix with empty rows, one very long row, and unsorted and repeated entries."""
    rng = np.random.default_rng(0)
    lengths = rng.poisson(4, rows)
    lengths[rows // 2] = 700
    pointers = np.append(0, np.cumsum(lengths)).astype(np.int32)
    columns = rng.integers(_COLUMNS, size=pointers[-1], dtype=np.int32)
    return sp.csr_array((rng.random(len(columns)).astype(dtype), columns, pointers), shape=(rows, _COLUMNS))


def _random(X: Home, *shape: int, seed: int = 0) -> Any:
    return X.collect(np.random.default_rng(seed).random(shape).astype(X.dtype))


def _products(X: Home) -> list[Any]:
    n, d = X.shape
    return [each for k in (1, 7, 70) for each in (times(X, _random(X, d, k)), inner(X, _random(X, n, k)))]


def _one_product(X: Home) -> list[Any]:
    """A product on its own, for which X is not prepared as it is in an algorithm."""
    return [inner(X, _random(X, X.shape[0], 1))]


def _expanded(X: Home) -> list[Any]:
    return [X.run(Pass(lambda part: part.backend.expand(cast(Sparse, part.matrix))))]


def _normal_products(X: Home) -> list[Any]:
    n, d = X.shape
    product = X.run(Pass(lambda part: normal_product_of_part(part, _random(X, d + 1, 2), _random(X, n, 2))))
    return [product, *normal_residual(X, np.ones((d, 1)), X.collect(np.cos(np.arange(n))[:, None]))]


def _quadratic_forms(X: Home) -> list[Any]:
    factor = np.random.default_rng(0).random((X.shape[1], 9))
    return [gram_matrix(X), *(squared_row_norms(X, factor, may_square) for may_square in (False, True))]


def _ratios(X: Home) -> list[Any]:
    def step(part: Part) -> list[Any]:
        pairs = [(_random(X, X.shape[0], k), _random(X, X.shape[1], k)) for k in (3, 20, 150)]
        return [ratio_product(part.backend, part.matrix, *pair, logs) for pair in pairs for logs in (False, True)]

    return X.run(Pass(step))


def _curvatures(X: Home) -> list[Any]:
    """Each row's Gram matrix, a Newton step with it, and the fitted values from which it is made."""
    n, d, k = *X.shape, 5
    U, table, vectors = (X.collect(np.random.default_rng(0).random(shape)) for shape in ((n, k), (d, k), (k, n)))

    def step(part: Part) -> list[Any]:
        backend, matrix, is_wanted = part.backend, cast(Sparse, part.matrix), X.collect(np.ones(n, bool))
        grams = row_grams(backend, matrix, table, U, is_wanted)
        steps = newton_steps(backend, grams, vectors, vectors, vectors, is_wanted)
        return [fitted_entries(backend, matrix, U, table), grams, *steps]

    return X.run(Pass(step))


def _formulas(X: Home) -> list[Any]:
    def formula(a: Any, b: Any) -> Any:
        return np.where(a > b, np.sqrt(a), np.log(a) * b - np.exp(a)) / (1 + abs(b)) ** b

    operands = _random(X, X.shape[0], 5), _random(X, 5)
    return [function(formula, *operands) for function in (evaluated, column_sums, column_maxima)]


def _descents(X: Home) -> list[Any]:
    results = []
    for k in (5, 70):
        factor, products = (_random(X, X.shape[0] // _ROWS_PER_PROBLEM, k, seed=seed) for seed in (0, 1))
        gram = X.collect((np.eye(k) + 0.1 / k).astype(X.dtype))
        results.append(extrapolated_descent(backend_of(X, factor), factor, products, 0.5, products, gram, 2, True)[0])
    return results


def _nonnegative_fits(X: Home) -> list[Any]:
    rng = np.random.default_rng(0)
    A, B = rng.random((12, 6)), X.collect(rng.random((12, X.shape[0] // _ROWS_PER_PROBLEM)))
    return [nnls(backend_of(X, B), A, B)]


def _cosines(X: Home) -> list[Any]:
    Z = _random(X, X.shape[0], 6)
    X.run(Pass(lambda part: to_cosines(part.backend, Z, 3.0, np.arange(6.0), 0.5)))
    return [Z]


_OF_ANY_MATRIX: dict[str, Callable[[Home], list[Any]]] = {
    "products with a table": _products,
    "moments": lambda X: list(moments(X)),
    "normal products": _normal_products,
    "quadratic forms": _quadratic_forms,
    "Kullback-Leibler ratios": _ratios,
}
_BETWEEN_PASSES = {
    "formulas": _formulas,
    "coordinate descent": _descents,
    "nonnegative least squares": _nonnegative_fits,
    "cosines": _cosines,
    "curvatures of samples": _curvatures,
}


def _in_an_algorithm(function: Callable[[Home], list[Any]], X: Any, target: Target) -> list[Any]:
    return run_algorithm(function, home_of(target.put(X), target.backend), "selftest")


def _alone(function: Callable[[Home], list[Any]], X: Any, target: Target) -> list[Any]:
    with home_of(target.put(X), target.backend) as home:
        return function(home)


def checks(rows: int) -> Iterator[Comparison]:
    for dtype in ("float32", "float64"):
        sparse, tolerance = _ragged(rows, dtype), 10 * tolerance_for(dtype)
        for form, X in (("CSR", sparse), ("dense", sparse.toarray())):
            for name, function in _OF_ANY_MATRIX.items():
                yield Comparison(
                    f"{name}, {form}, {dtype}", functools.partial(_in_an_algorithm, function, X), tolerance
                )
        yield Comparison(f"sparse as dense, {dtype}", functools.partial(_alone, _expanded, sparse), tolerance)
        yield Comparison(f"product with a vector, {dtype}", functools.partial(_alone, _one_product, sparse), tolerance)
        for name, function in _BETWEEN_PASSES.items():
            yield Comparison(f"{name}, {dtype}", functools.partial(_alone, function, sparse), tolerance)
