"""The weights H for given factors W, and the true error of the fit."""

from __future__ import annotations

import numpy as np

from cgpu._base.types import Array
from cgpu._passes.basis import in_span_of
from cgpu._passes.blocks import like
from cgpu._passes.nonnegative import nnls
from cgpu._passes.statistics import misfit
from cgpu.nmf._data import Data

_CANCELLATION_LIMIT = 1e-4


class _Reduced:
    """X and W in an orthonormal basis of W's range, from one pass in float64."""

    def __init__(self, data: Data, W: Array) -> None:
        (self.W, self.X), squared_norms = in_span_of(data.X, W), data.squared_norms
        self.outside = max(0.0, float(np.sum(squared_norms - np.square(self.X).sum(axis=0))))
        self.total = data.total or 1.0
        self.home = data.X

    def fit(self, k: int, guess: Array | None = None, *, sum_to_one: bool = False) -> tuple[Array, float]:
        """The weights for the first k factors, and their relative error."""
        H = nnls(self.home, self.W[:, :k], self.X, guess, sum_to_one=sum_to_one)
        if np.isnan(inside := float(np.square(self.X - like(H, self.W[:, :k]) @ H).sum())):
            raise RuntimeError("nonnegative least squares did not converge; use fewer, more distinct anchors")
        return H, float(np.sqrt((self.outside + inside) / self.total))


def errors_by_prefix(data: Data, W: Array) -> list[float]:
    """The relative error with the first 1, 2, ... columns of W."""
    reduced = _Reduced(data, W)
    return [reduced.fit(k)[1] for k in range(1, W.shape[1] + 1)]


def fit_weights(data: Data, W: Array, guess: Array | None = None, *, sum_to_one: bool = False) -> tuple[Array, float]:
    """H, and ‖X − WH‖/‖X‖."""
    reduced = _Reduced(data, W)
    H, error = reduced.fit(W.shape[1], guess, sum_to_one=sum_to_one)
    # A difference of squares is blind below about 1e-7. Only a dense float64 X repays a second look.
    if error < _CANCELLATION_LIMIT and data.X.dtype == np.float64 and not data.X.sparse:
        error = np.sqrt(misfit(data.X, W, H) / reduced.total)
    return H, float(error)
