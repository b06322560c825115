"""The weights H for given factors W, and the true error of the fit."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from .._passes import Passes
from ._nnls import nnls

_CANCELLATION_LIMIT = 1e-4


class _Reduced:
    """X and W in an orthonormal basis of W's range, from one pass in float64."""

    def __init__(self, X: Passes, W: np.ndarray) -> None:
        Q, self.W = scipy.linalg.qr(
            W.astype(np.float64), mode="economic", overwrite_a=True, check_finite=False
        )
        self.X, squares = X.inner(Q), X.moments[1]
        self.outside = max(0.0, np.sum(squares - np.square(self.X).sum(axis=0)))
        self.total = squares.sum() or 1.0

    def fit(self, k: int) -> tuple[np.ndarray, float]:
        """The weights for the first k factors, and their relative error."""
        H = nnls(self.W[:, :k], self.X)
        return H, float(np.sqrt((self.outside + np.square(self.X - self.W[:, :k] @ H).sum()) / self.total))


def errors_by_prefix(X: Passes, W: np.ndarray) -> list[float]:
    """The relative error with the first 1, 2, ... columns of W."""
    reduced = _Reduced(X, W)
    return [reduced.fit(k)[1] for k in range(1, W.shape[1] + 1)]


def fit_weights(X: Passes, W: np.ndarray) -> tuple[np.ndarray, float]:
    """H, and ‖X − WH‖/‖X‖."""
    reduced = _Reduced(X, W)
    H, error = reduced.fit(W.shape[1])
    # A difference of squares is blind below about 1e-7. Only a dense float64 X repays a second look.
    if error < _CANCELLATION_LIMIT and X.dtype == np.float64 and not X.sparse:
        error = np.sqrt(X.misfit(W, H) / reduced.total)
    return H, float(error)
