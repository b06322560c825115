from __future__ import annotations

import math
import numbers
from typing import Any, Self

import numpy as np
from sklearn.decomposition import PCA
from sklearn.utils.validation import check_is_fitted

from .._base.arguments import check_count, check_flag, check_fraction
from .._base.matrix import Array, to_host
from .._passes import Home, as_result, home_of
from .._passes.centred import Centre, Centred, centre_of
from .._passes.units import in_own_unit
from ..linalg._accuracy import norms
from ..linalg._svd import Triplets, check_rank, to_tolerance
from ._common import Estimator, seed_from, validated, weights_times

_FIRST_GUESS = 32  # of the number of components that explain a given share
_RESOLVED = 32  # roundoffs of the largest singular value, below which the SVD resolves nothing


class SketchedPCA(Estimator, PCA):
    """A drop-in for `sklearn.decomposition.PCA` on `cgpu.linalg.svd`, for X wherever it lives. Sparse X stays sparse.

    Parameters
    ----------
    n_components : int or float, optional
        A number below 1 is the share of the variance to explain. By default, all components.
    whiten : bool
        Scale the scores to unit variance. Those of a component that is only rounding are zero.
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
        wanted, seed = self._count_or_share(X), seed_from(self.random_state)
        X, unit, centre = centre_of(X)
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
        self.components_, variances = np.ascontiguousarray(to_host(Vt[:k])), variances[:k]
        values = in_own_unit(values[:k], unit, "X")
        self.singular_values_, self.n_components_, self.n_samples_ = to_host(values), k, n
        self._shift, self._remainder = centre.shift * X.dtype.type(unit), centre.remainder * unit
        self.mean_ = (self._shift + self._remainder).astype(X.dtype)
        shares = np.where(self._is_rounding(), 0, variances) / (total or 1)
        self.explained_variance_ratio_ = shares.astype(X.dtype)
        rest = max(0, total - variances.sum()) / (most - k) if k < most else 0
        with np.errstate(over="ignore"):  # the squares of extreme data are beyond its dtype
            self.explained_variance_ = (variances * unit * unit).astype(X.dtype)
            self.noise_variance_ = float(rest * unit * unit)
        return Triplets(U[:, :k], values, Vt[:k])

    def _deviations(self) -> np.ndarray:
        return self.singular_values_ / math.sqrt(self.n_samples_ - 1)

    def _is_rounding(self) -> np.ndarray:
        """Which components are no larger than the rounding of the first, or that of the means that they span."""
        deviations, n = self._deviations(), self.n_samples_
        means = norms((self.components_ * self.mean_).T) * (1 + math.sqrt(len(self.mean_) / n))
        return deviations <= np.finfo(deviations.dtype).eps * np.maximum(_RESOLVED * deviations[0], means)

    def _divisors(self) -> np.ndarray:
        """Of the scores. Whitening leaves out what is only rounding, rather than magnify it."""
        if not self.whiten:
            return np.ones_like(self.singular_values_)
        return np.where(self._is_rounding(), np.inf, self._deviations())

    def _scores(self, X: Home) -> Array:
        A = Centred(X, Centre(self._shift, self._remainder, np.empty(0)))
        return as_result(X, A.times((self.components_.T / self._divisors()).astype(X.dtype)))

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
            return U * (values / home.collect(self._divisors()))

    def transform(self, X: Any) -> Array:
        """The scores, dense and where X lives."""
        check_is_fitted(self)
        with home_of(validated(self, X, reset=False), self.backend) as home:
            return self._scores(home)

    def inverse_transform(self, X: Any) -> Array:
        """The points that have those scores."""
        check_is_fitted(self)
        directions = self.components_ * self._deviations()[:, None] if self.whiten else self.components_
        return weights_times(X, directions, self.backend, self.mean_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.array_api_support = True, False
        return tags
