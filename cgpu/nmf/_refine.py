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


def refined(data: Data, W: Array, sum_to_one: bool) -> Refined:
    X, total = data.X.for_many_passes(), data.squares.sum()
    scale = np.sqrt(
        total / X.shape[1]
    )  # W is divided by this, and so are the products, to keep squares in range
    W = np.maximum(W / scale, 0).astype(X.dtype, order="C")
    Ht, last, rounding = (
        np.zeros_like(W, shape=(X.shape[1], W.shape[1]), order="C"),
        np.inf,
        8 * np.finfo(X.dtype).eps,
    )
    shrink = X.dtype.type(1 / scale)
    for sweep in range(MOST_SWEEPS + 1):
        products, squares = X.collect(inner(X, W)) * shrink, gram(derived(X, W)).astype(np.float64)
        if sum_to_one or not sweep:
            Ht = _exactly(X, Ht, products, squares, sum_to_one)
        else:
            _descend(X, Ht, products, squares)
        others = gram(derived(X, Ht)).astype(np.float64)
        error = 1 + ((squares * others).sum() - 2 * float(np.vdot(Ht, products))) / X.shape[1]
        if (converged := min(error, last - error) <= _LEAST_GAIN * error + rounding) or sweep == MOST_SWEEPS:
            break
        _descend(X, W, X.collect(times(X, Ht)) * shrink, others)
        last = error
    return Refined(W.astype(np.float64) * scale, to_host(Ht > 0).T, sweep, bool(converged))
