from __future__ import annotations

import numbers
from typing import Any, Self

import numpy as np
from sklearn.decomposition import PCA
from sklearn.utils.validation import check_is_fitted

from .._base.arguments import check_count, check_flag, check_fraction
from .._base.matrix import Array, to_host
from .._passes import Home, as_result, home_of
from .._passes.centred import Centre, Centred
from ..linalg._svd import Triplets, check_rank, to_tolerance
from ._common import Estimator, seed_from, validated, weights_times

_FIRST_GUESS = 32  # of the number of components that explain a given share


class SketchedPCA(Estimator, PCA):
    """A drop-in for `sklearn.decomposition.PCA` on `cgpu.linalg.svd`, for X wherever it lives. Sparse X stays sparse.

    Parameters
    ----------
    n_components : int or float, optional
        A number below 1 is the share of the variance to explain. By default, all components.
    whiten : bool
    tol : float
        The relative error of each singular value; 0 asks for all the precision there is.
    backend : {"numpy", "numba", "cuda"}, optional
    random_state : int, RandomState, Generator or None
    copy, svd_solver, iterated_power, n_oversamples, power_iteration_normalizer
        Accepted so that code written for `PCA` runs. They have no effect, and X is never changed.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_, mean_ : ndarray
    n_components_, n_samples_ : int
    noise_variance_ : float
        All as in `PCA`, and on the host.

    Examples
    --------
    >>> SketchedPCA(1).fit([[0, 5], [1, 5], [2, 5]]).explained_variance_.round(12)
    array([1.])
    """

    def __init__(
        self,
        n_components: float | None = None,
        *,
        whiten: bool = False,
        tol: float = 1e-4,
        backend: str | None = None,
        random_state: Any = None,
        copy: bool = True,
        svd_solver: str = "auto",
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
    ) -> None:
        super().__init__(
            n_components, copy=copy, whiten=whiten, svd_solver=svd_solver, tol=tol, iterated_power=iterated_power,
            n_oversamples=n_oversamples, power_iteration_normalizer=power_iteration_normalizer,
            random_state=random_state,
        )  # fmt: skip
        self.backend = backend

    def _count_or_share(self, X: Home) -> int | float:
        k = self.n_components
        if isinstance(k, numbers.Real) and not isinstance(k, numbers.Integral) and 0 < float(k) < 1:
            return float(k)
        if k is not None and not isinstance(k, numbers.Integral):
            raise ValueError(f"n_components must be an integer, a share between 0 and 1, or None, not {k!r}")
        check_rank(X, count := min(X.shape) if k is None else check_count("n_components", k), "n_components")
        return count

    def _decompose(self, X: Home) -> Triplets:
        if X.shape[0] < 2:
            raise ValueError("X has 1 sample, and a variance needs two or more; pass more rows")
        check_flag("whiten", self.whiten)
        tol = check_fraction("tol", self.tol or float(np.finfo(np.float64).eps))
        wanted, seed, centre = self._count_or_share(X), seed_from(self.random_state), Centre.of(X)
        n, most = X.shape[0], min(X.shape)
        total = centre.variances.sum() * n / (n - 1)
        k = wanted if isinstance(wanted, int) else min(_FIRST_GUESS, most)
        while True:
            U, values, Vt = to_tolerance(X, centre, k, tol, seed)
            variances = np.square(to_host(values).astype(np.float64)) / (n - 1)
            if isinstance(wanted, int):
                break
            enough = int(np.searchsorted(np.cumsum(variances), wanted * total, side="right")) + 1
            if enough <= k or k == most:
                k = min(k, enough)
                break
            k = min(3 * k, most)
        self._shift, self._remainder = centre.shift, centre.remainder
        self.mean_ = (centre.shift + centre.remainder).astype(X.dtype)
        self.components_, self.singular_values_ = np.ascontiguousarray(to_host(Vt[:k])), to_host(values[:k])
        self.explained_variance_ = variances[:k].astype(X.dtype)
        self.explained_variance_ratio_ = (variances[:k] / (total or 1)).astype(X.dtype)
        self.noise_variance_ = float(max(0, total - variances[:k].sum()) / (most - k)) if k < most else 0.0
        self.n_components_, self.n_samples_ = k, n
        return Triplets(U[:, :k], values[:k], Vt[:k])

    def _scales(self) -> np.ndarray:
        """What the scores are divided by."""
        deviations = np.sqrt(self.explained_variance_)
        return (
            np.maximum(deviations, np.finfo(deviations.dtype).eps)
            if self.whiten
            else np.ones_like(deviations)
        )

    def _scores(self, X: Home) -> Array:
        A = Centred(X, Centre(self._shift, self._remainder, np.empty(0)))
        return as_result(X, A.times((self.components_.T / self._scales()).astype(X.dtype)))

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the principal components."""
        with home_of(validated(self, X, reset=True), self.backend) as home:
            self._decompose(home)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Find the principal components, and return the scores of X."""
        with home_of(validated(self, X, reset=True), self.backend) as home:
            U, values, _ = self._decompose(home)
            if home.shape[0] < home.shape[1]:  # there `U * values` would agree with `transform` only to `tol`
                return self._scores(home)
            return U * (values / home.collect(self._scales()))

    def transform(self, X: Any) -> Array:
        """The scores, dense and where X lives."""
        check_is_fitted(self)
        with home_of(validated(self, X, reset=False), self.backend) as home:
            return self._scores(home)

    def inverse_transform(self, X: Any) -> Array:
        """The points that have those scores."""
        check_is_fitted(self)
        return weights_times(X, self.components_ * self._scales()[:, None], self.backend, self.mean_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.array_api_support = True, False
        return tags
