from __future__ import annotations

from functools import partial
from typing import Self

import numpy as np
from sklearn.decomposition import TruncatedSVD as _Original
from sklearn.utils.validation import check_is_fitted

from cgpu._base.types import Array, BackendName, Floats, MatrixLike, Seed
from cgpu._passes import home_of, run_algorithm
from cgpu.linalg._svd.components import latent_components
from cgpu.linalg._svd.front import USUAL_TOL, checked_tolerance, effort_for

from ._common import Estimator, all_or_nothing, fitted_rows, keeping_row_names, seed_from, validated, weights_times


@keeping_row_names
class TruncatedSVD(Estimator, _Original):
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

    @all_or_nothing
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
        (n, d), tol = home.shape, min(self.tol, 1) or (0 if self.algorithm == "arpack" else USUAL_TOL)
        if self.n_components > d:
            raise ValueError(f"n_components({self.n_components}) must be <= n_features({d}); lower it")
        k, seed = min(self.n_components, n), seed_from(self.random_state)
        found = run_algorithm(partial(latent_components, k=k, tol=checked_tolerance(tol), seed=seed), home, "SVD")
        self.components_, self.singular_values_ = found.components, found.singular_values
        self.explained_variance_, self.explained_variance_ratio_ = found.variances, found.ratios
        return found.scores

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
        X = validated(self, X, reset=False)
        return weights_times(X, fitted_rows(self, "components_", X).T, self.backend)

    def inverse_transform(self, X: MatrixLike) -> Array:
        """Map scores back to the space of the features.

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
        return weights_times(X, np.asarray(self.components_), self.backend)
