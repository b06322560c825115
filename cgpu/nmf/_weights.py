"""The weights H for given factors W, and the true error of the fit."""

from __future__ import annotations

import numpy as np

from .._base.matrix import Array
from .._passes.basis import in_span_of
from .._passes.statistics import misfit
from ._data import Data
from ._nnls import nnls

_CANCELLATION_LIMIT = 1e-4


class _Reduced:
    """X and W in an orthonormal basis of W's range, from one pass in float64."""

    def __init__(self, data: Data, W: Array) -> None:
        (self.W, self.X), squares = in_span_of(data.X, W), data.squares
        self.outside = max(0.0, np.sum(squares - np.square(self.X).sum(axis=0)))
        self.total = squares.sum() or 1.0
        self.backend = data.X.host

    def fit(
        self, k: int, sum_to_one: bool = False, guess: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """The weights for the first k factors, and their relative error."""
        H = nnls(self.W[:, :k], self.X, guess, self.backend, sum_to_one)
        return H, float(np.sqrt((self.outside + np.square(self.X - self.W[:, :k] @ H).sum()) / self.total))


def errors_by_prefix(data: Data, W: Array) -> list[float]:
    """The relative error with the first 1, 2, ... columns of W."""
    reduced = _Reduced(data, W)
    return [reduced.fit(k)[1] for k in range(1, W.shape[1] + 1)]


def fit_weights(
    data: Data, W: Array, sum_to_one: bool = False, guess: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """H, and ‖X − WH‖/‖X‖."""
    reduced = _Reduced(data, W)
    H, error = reduced.fit(W.shape[1], sum_to_one, guess)
    # A difference of squares is blind below about 1e-7. Only a dense float64 X repays a second look.
    if error < _CANCELLATION_LIMIT and data.X.dtype == np.float64 and not data.X.sparse:
        error = np.sqrt(misfit(data.X, W, H) / reduced.total)
    return H, float(error)
