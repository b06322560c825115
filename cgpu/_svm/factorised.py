"""Exact Newton steps for an SVM with few features or few samples, by a dense factorisation for each class."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from cgpu._base.faults import Overflow
from cgpu._base.matrix import Dense, Sparse, on_host
from cgpu._passes import Home, backend_of

_MOST_FEATURES, _MOST_SAMPLES, _MOST_CELLS = 128, 512, 2**22
_ROUNDING = 2e-16  # of the diagonal, for each row; it stands in for the penalty where rounding has swallowed that


def is_in_host_memory(X: Home) -> bool:
    return isinstance(X.matrix, Dense | Sparse) and not X.passes_are_costly and on_host(X.matrix)


def can_be_factorised(X: Home) -> bool:
    """Tell whether a factorisation for each class costs less than conjugate gradients would."""
    n, d = X.shape
    if not (is_in_host_memory(X) and X.matrix.values.size and n * d <= _MOST_CELLS):
        return False
    return d <= _MOST_FEATURES or (n <= min(d, _MOST_SAMPLES) and n * n <= _MOST_FEATURES * X.matrix.values.size / n)


def _solved(gram: np.ndarray, ridge: np.ndarray | float, right_side: np.ndarray) -> np.ndarray:
    """Solve with the ridge added to the diagonal of that Gram matrix, in place."""
    if not np.isfinite(diagonal := np.einsum("ii->i", gram)).all():
        raise Overflow("C times the squares of X is too large for float64; scale the features, or lower C")
    diagonal += ridge + _ROUNDING * len(gram) * diagonal
    _, solution, has_failed = lapack.dposv(gram.T, right_side, lower=True) if len(gram) else (0, right_side, 0)
    return np.asarray(np.linalg.lstsq(gram, right_side, rcond=None)[0] if has_failed else solution)


class Factorised:
    """Y is X in float64, with a column for the bias. A class's Hessian is I + Yᵀ·diag(weights)·Y."""

    def __init__(self, X: Home, bias: float) -> None:
        matrix = X.matrix
        values = backend_of(X, matrix.values).expand(matrix) if isinstance(matrix, Sparse) else matrix.values
        self._Y = np.column_stack([values, np.full(len(values), bias)])
        self._products = self._Y @ self._Y.T if X.shape[0] <= X.shape[1] else None

    def _by_features(self, weights: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        active = self._Y.take(places := np.flatnonzero(weights), axis=0)
        active *= np.sqrt(weights[places, None])
        return -_solved(active.T @ active, 1, gradient)

    def steps(self, weights: np.ndarray, targets: np.ndarray, w: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the Newton step from each column of w. `targets` are the samples' signs."""
        if self._products is None:
            return np.column_stack([self._by_features(*each) for each in zip(weights.T, gradient.T, strict=True)])
        # The step ends at the ridge regression on the active samples, which is a combination of them.
        combinations = np.zeros_like(weights)
        for own, signs, out in zip(weights.T, targets.T, combinations.T, strict=True):
            active = np.flatnonzero(own)
            out[active] = _solved(self._products[np.ix_(active, active)], 1 / own[active], signs[active])
        return np.asarray(self._Y.T @ combinations - w)
