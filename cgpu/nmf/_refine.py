"""From the anchors to a local optimum of ‖X − WH‖, by hierarchical alternating least squares (HALS).

Each half of a sweep is one pass over X, and then coordinate descent on one factor.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.matrix import Array, to_host
from .._passes import Home, Part, Pass, derived
from .._passes.basis import gram
from .._passes.products import inner, times
from ._data import Data
from ._nnls import nnls

MOST_SWEEPS = 500
_LEAST_GAIN = 1e-4  # of the squared error, in one sweep
_FLOAT32_ERROR = 1e-4  # the least squared error of which float32 holds two digits
_DESCENTS = 3  # for each pass, which costs far more


class Refined(NamedTuple):
    W: Array
    positive: np.ndarray
    """Where the last H was."""
    sweeps: int
    converged: bool


def _descend(X: Home, factor: Array, products: Array, squares: np.ndarray) -> None:
    def step(part: Part, products: Array) -> None:
        part.backend.descend(factor, products, part.put(squares.astype(factor.dtype)), _DESCENTS)

    derived(X, factor).run(Pass(step), [products])


def _exactly(X: Home, Ht: Array, products: Array, squares: np.ndarray, sum_to_one: bool) -> Array:
    """The best weights, from `X.T @ W` and `W.T @ W`."""
    values, turn = np.linalg.eigh(squares)
    kept = values > len(values) * np.finfo(Ht.dtype).eps * values[-1]
    roots, turn = np.sqrt(values[kept]), turn[:, kept]
    guess = to_host(Ht > 0).T | ~to_host(Ht.any(axis=1))
    H = nnls((turn * roots).T, (to_host(products) @ (turn / roots)).T, guess, X.host, sum_to_one)
    return X.collect(np.ascontiguousarray(H.T, Ht.dtype))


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


def refined(data: Data, W: Array, sum_to_one: bool) -> Refined:
    """The start is found in float64. Sweeps are made in X's dtype for as long as that can tell their gains."""
    X, (d, k) = data.X.for_many_passes(), (data.X.shape[1], W.shape[1])
    # W and the products are divided by this, which keeps their squares in range.
    scale = float(np.sqrt(data.squares.sum() / d))
    W = np.maximum(W.astype(np.float64, order="C") / scale, 0)
    Ht, rule = np.zeros_like(W, shape=(d, k), order="C"), _StoppingRule(X.dtype)
    for sweep in range(MOST_SWEEPS + 1):
        products, squares = X.collect(inner(X, W)) / scale, gram(derived(X, W)).astype(np.float64)
        if sum_to_one or not sweep:
            Ht = _exactly(X, Ht, products, squares, sum_to_one)
        else:
            _descend(X, Ht, products, squares)
        others = gram(derived(X, Ht)).astype(np.float64)
        error = 1 + ((squares * others).sum() - 2 * float(np.vdot(Ht, products))) / d
        converged, dtype = rule.is_met(error), W.dtype if sweep else X.dtype
        if dtype != np.float64 and (rule.is_blind or error < _FLOAT32_ERROR):
            converged, dtype, rule = False, np.dtype(np.float64), _StoppingRule(np.dtype(np.float64))
        if converged or sweep == MOST_SWEEPS:
            break
        W, Ht = W.astype(dtype, copy=False), Ht.astype(dtype, copy=False)
        _descend(X, W, X.collect(times(X, Ht)) / scale, others)
    return Refined(W.astype(np.float64) * scale, to_host(Ht > 0).T, sweep, converged)
