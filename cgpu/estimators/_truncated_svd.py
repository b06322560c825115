from __future__ import annotations

from functools import partial
from typing import Self

import numpy as np
from sklearn.decomposition import TruncatedSVD as _Peer
from sklearn.utils.validation import check_is_fitted

from cgpu._base.matrix import to_host
from cgpu._base.types import Array, BackendName, Floats, MatrixLike, Seed
from cgpu._passes import Home, as_result, derived, home_of, run_algorithm
from cgpu._passes.dense.blocks import like
from cgpu._passes.dense.formulas import evaluated
from cgpu._passes.products import times
from cgpu._passes.statistics import moments
from cgpu._passes.views.standardised import column_variances
from cgpu._passes.views.units import in_own_unit, in_safe_unit
from cgpu.linalg._svd.front import USUAL_TOL, checked_tolerance, effort_for, to_tolerance

from ._common import Estimator, keeping_row_names, seed_from, validated, weights_times


@keeping_row_names
class TruncatedSVD(Estimator, _Peer):
    """A drop-in for `sklearn.decomposition.TruncatedSVD` on `cgpu.linalg.svd`, for X wherever it lives.

    Parameters
    ----------
    n_components : int
        The number of components.
    algorithm : {"randomized", "arpack"}
        It sets the accuracy: singular values to 10⁻⁴ of themselves, or to rounding.
    n_iter, n_oversamples, power_iteration_normalizer : optional
        They have no effect, as it iterates until that accuracy is reached.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    tol : float
        If it is not 0, the relative error of each singular value.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Attributes
    ----------
    components_, singular_values_ : ndarray
        The right singular vectors and their values, on the host.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
        The variance of each score, and that over the sum of the features' variances.

    Examples
    --------
    >>> TruncatedSVD(1).fit([[3, 0], [0, 2]]).singular_values_.round(12)
    array([3.])
    """

    components_: Floats

    def __init__(
        self, n_components: int = 2, *, algorithm: str = "randomized", n_iter: int = 5, n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto", random_state: Seed = None, tol: float = 0.0,
        backend: BackendName | None = None,
    ) -> None:  # fmt: skip
        super().__init__(
            n_components, algorithm=algorithm, n_iter=n_iter, n_oversamples=n_oversamples,
            power_iteration_normalizer=power_iteration_normalizer, random_state=random_state, tol=tol,
        )  # fmt: skip
        self.backend = backend

    def _decompose(self, X: Home, seed: int) -> Array:
        (n, d), tol = X.shape, min(self.tol, 1) or (0 if self.algorithm == "arpack" else USUAL_TOL)
        if self.n_components > d:
            raise ValueError(f"n_components({self.n_components}) must be <= n_features({d}); lower it")
        X, unit, sums = in_safe_unit(X, moments)
        k = min(self.n_components, n)
        U, values, V = to_tolerance(X, None, k, checked_tolerance(tol), seed)
        if n < d:  # there `U * values` would agree with `transform` only to `tol`
            scores = times(X, V)
        else:
            U = X.collect(U)
            scores = evaluated(np.multiply, U, like(U, values[:k]))
        with derived(X, scores) as own:
            variances = column_variances(own, moments(own))
        self.components_ = np.ascontiguousarray(to_host(V).T, X.dtype)
        self.singular_values_ = in_own_unit(values[:k].astype(X.dtype), unit, "X")
        self.explained_variance_ratio_ = (variances / (column_variances(X, sums).sum() or 1)).astype(X.dtype)
        with np.errstate(over="ignore"):  # the squares of extreme data are beyond its dtype
            self.explained_variance_ = (variances * unit * unit).astype(X.dtype)
        return in_own_unit(as_result(X, scores), unit, "X")

    def fit_transform(self, X: MatrixLike, y: object = None) -> Array:
        """Find the components, and return the scores of X.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.
        y : None
            Not used.

        Returns
        -------
        array of shape (n_samples, n_components)
            The scores, dense and where X lives.
        """
        self._check_options()
        home = home_of(validated(self, X, reset=True), self.backend, effort=partial(effort_for, self.n_components))
        return run_algorithm(partial(self._decompose, seed=seed_from(self.random_state)), home, "SVD")

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Find the components.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.
        y : None
            Not used.

        Returns
        -------
        self
            The fitted estimator.
        """
        self.fit_transform(X)
        return self

    def transform(self, X: MatrixLike) -> Array:
        """Project the samples onto the components.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.

        Returns
        -------
        array of shape (n_samples, n_components)
            The scores, dense and where X lives.
        """
        check_is_fitted(self)
        return weights_times(validated(self, X, reset=False), self.components_.T, self.backend)

    def inverse_transform(self, X: MatrixLike) -> Array:
        """The points that have those scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)
            The scores, as `transform` gives them.

        Returns
        -------
        array of shape (n_samples, n_features)
            The points, where X lives.
        """
        check_is_fitted(self)
        return weights_times(X, self.components_, self.backend)
