"""From the anchors to a local optimum of ‖X − WH‖, by hierarchical alternating least squares (HALS).

Each half of a sweep is one pass over X, and then coordinate descent on one factor: Gillis and Glineur, "Accelerated
multiplicative updates and hierarchical ALS algorithms for nonnegative matrix factorization" (2012).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.blocks import times_small
from cgpu._passes.nonnegative import descend, nnls
from cgpu._passes.products import inner, times
from cgpu.nmf._data import Data

MOST_SWEEPS = 500
_LEAST_GAIN = 1e-4  # of the squared error, in one sweep
_FLOAT32_ERROR = 1e-4  # the least squared error of which float32 holds two digits
_DESCENTS = 3  # for each pass, which costs far more


class Refined(NamedTuple):
    W: Array
    positive: Array
    """Where the last H was."""
    sweeps: int
    converged: bool


def _exactly(X: Home, Ht: Array, products: Array, gram: Array, *, sum_to_one: bool) -> Array:
    """The best weights, from `X.T @ W` and `W.T @ W`."""
    values, vectors = np.linalg.eigh(to_host(gram).astype(np.float64))
    kept = values > len(values) * np.finfo(Ht.dtype).eps * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    guess = (Ht > 0).T | ~Ht.any(axis=1)
    targets = times_small(products.astype(np.float64), vectors / roots).T
    H = nnls(X, (vectors * roots).T, targets, guess, sum_to_one=sum_to_one)
    return H.T.astype(Ht.dtype, order="C")


class _StoppingRule:
    """Stops when a sweep gains too little. The error is a difference of large sums, and carries their rounding.

    Where that hides the gain of one sweep, the gain of several is taken together.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.rounding, self._last, self._sweeps = 8 * float(np.finfo(dtype).eps), np.inf, 0
        self.is_blind = False

    def is_met(self, error: float) -> bool:
        self._sweeps += 1
        least = _LEAST_GAIN * error * self._sweeps
        if error <= self.rounding:
            self.is_blind = True
            return True
        if self._last - error > least + self.rounding:
            self._last, self._sweeps, self.is_blind = error, 0, False
            return False
        self.is_blind = least < 8 * self.rounding
        return not self.is_blind


def refined(data: Data, W: Array, *, sum_to_one: bool) -> Refined:
    """The start is found in float64. Sweeps are made in X's dtype for as long as that can tell their gains."""
    X, (d, k) = data.X.for_many_passes(), (data.X.shape[1], W.shape[1])
    # W and the products are divided by this, which keeps their squares in range. No product needs a check.
    scale = float(np.sqrt(data.total / d))
    W = np.maximum(W.astype(np.float64, order="C") / scale, 0)
    Ht, rule = np.zeros_like(W, shape=(d, k), order="C"), _StoppingRule(X.dtype)
    for sweep in range(MOST_SWEEPS + 1):
        products, gram = inner(X, W, check=False) / scale, W.T @ W
        if sum_to_one or not sweep:
            Ht = _exactly(X, Ht, products, gram, sum_to_one=sum_to_one)
        else:
            descend(X, Ht, products, gram, _DESCENTS)
        weights_gram = Ht.T @ Ht
        error = 1 + float((gram * weights_gram).sum(dtype=np.float64) - 2 * np.vdot(Ht, products)) / d
        X.report(sweep, "relative error", math.sqrt(max(error, 0)), sweep / MOST_SWEEPS)
        converged, dtype = rule.is_met(error), W.dtype if sweep else X.dtype
        if dtype != np.float64 and (rule.is_blind or error < _FLOAT32_ERROR):
            converged, dtype, rule = False, np.dtype(np.float64), _StoppingRule(np.dtype(np.float64))
        if converged or sweep == MOST_SWEEPS:
            break
        W, Ht = W.astype(dtype, copy=False), Ht.astype(dtype, copy=False)
        descend(X, W, times(X, Ht, check=False) / scale, weights_gram, _DESCENTS)
    return Refined(W.astype(np.float64) * scale, (Ht > 0).T, sweep, converged)
