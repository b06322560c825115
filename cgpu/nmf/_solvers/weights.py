"""The weights H for given factors W, and the true error of the fit."""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes import Backend, backend_of
from cgpu._passes.basis import in_span_of
from cgpu._passes.dense.blocks import like, times_small
from cgpu._passes.dense.formulas import cast, column_sums, evaluated, row_major, total
from cgpu._passes.dense.nonnegative import nnls
from cgpu._passes.statistics import misfit
from cgpu.nmf._data import Data

from .problem import Penalty

_CANCELLATION_LIMIT = 1e-4
_WORST_CONDITION = 1e6
_LEAST_RIDGE = 1e-10  # of the Gram matrix's largest entry, so that dependent factors can take an L1 penalty


class _Reduced:
    """X and W in an orthonormal basis of W's range, from one pass in float64."""

    def __init__(self, data: Data, W: Array) -> None:
        (self.W, self.X), squared_norms = in_span_of(data.X, W), data.squared_norms
        self.outside = max(0.0, total(np.subtract, squared_norms, column_sums(np.square, self.X)))
        self.total = data.total or 1.0
        self.backend = backend_of(data.X, self.X)

    def fit(self, k: int, *, sum_to_one: bool = False) -> tuple[Array, float]:
        """Return the weights for the first k factors, and their relative error."""
        A, guess = self.W[:, :k], None
        if k <= len(A) and np.linalg.cond(A) < _WORST_CONDITION:  # the weights are unique, so a guess only saves time
            guess = evaluated(np.greater, like(self.X, np.linalg.pinv(A)) @ self.X, 0, dtype=bool)
        H = nnls(self.backend, A, self.X, guess, sum_to_one=sum_to_one)
        return H, self.error_of(H)

    def error_of(self, H: Array) -> float:
        k = len(H)
        fitted = like(H, self.W[:, :k]) @ H
        if np.isnan(inside := total(lambda X, fitted: np.square(X - fitted), self.X.T, fitted.T)):
            raise RuntimeError("nonnegative least squares did not converge; use fewer, more distinct anchors")
        return float(np.sqrt((self.outside + inside) / self.total))


def errors_by_prefix(data: Data, W: Array) -> list[float]:
    """Return the relative error with the first 1, 2, ... columns of W."""
    reduced = _Reduced(data, W)
    return [reduced.fit(k)[1] for k in range(1, W.shape[1] + 1)]


def fit_weights(data: Data, W: Array, *, sum_to_one: bool = False) -> tuple[Array, float]:
    """H, and ‖X − WH‖/‖X‖."""
    reduced = _Reduced(data, W)
    H, error = reduced.fit(W.shape[1], sum_to_one=sum_to_one)
    # A difference of squares is blind below about 1e-7. Only a dense float64 X repays a second look.
    if error < _CANCELLATION_LIMIT and data.X.dtype == np.float64 and not data.X.sparse:
        error = np.sqrt(misfit(data.X, W, H) / reduced.total)
    return H, float(error)


def from_products(
    backend: Backend, near: Array | None, products: Array, gram: Array, *, sum_to_one: bool = False
) -> Array:
    """Return the best weights, with a row for each column of X, from `X.T @ W` and `W.T @ W`."""
    values, vectors = np.linalg.eigh(to_host(gram).astype(np.float64))
    kept = values > len(values) * np.finfo(gram.dtype).eps * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    if not kept.any():
        return np.zeros_like(products, order="C")
    targets = times_small(cast(products, np.float64), vectors / roots)
    if near is None and kept.all():  # one product gives the weights without their bounds
        near = times_small(targets, (vectors / roots).T)
    guess = None if near is None else evaluated(np.greater, near, 0, dtype=bool).T
    return row_major(nnls(backend, (vectors * roots).T, targets.T, guess, sum_to_one=sum_to_one).T, products.dtype)


def penalised_weights(data: Data, W: Array, penalty: Penalty) -> tuple[Array, float]:
    """Run `fit_weights` with a penalty on H."""
    reduced = _Reduced(data, W)
    gram = reduced.W.T @ reduced.W
    gram += np.eye(len(gram)) * max(penalty.l2, _LEAST_RIDGE * gram.max())
    products = evaluated(np.subtract, times_small(reduced.X.T, reduced.W), penalty.l1)
    H = from_products(reduced.backend, None, products, gram).T
    return H, reduced.error_of(H)
