from __future__ import annotations

import math
from dataclasses import replace
from typing import Self, overload

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from cgpu._base.arguments import check_count
from cgpu._base.matrix import to_host
from cgpu._base.types import Array, BackendName, Floats, HostMatrix, Indices, MatrixLike, Seed
from cgpu.nmf._anchors.cloud import CompressionName
from cgpu.nmf._anchors.selection import SelectionName, Settings
from cgpu.nmf._data import Data, run_on_data
from cgpu.nmf._factorize import Factorization, fitted
from cgpu.nmf._solvers.front import transformed
from cgpu.nmf._solvers.losses import FROBENIUS
from cgpu.nmf._solvers.problem import NMFProblem, checked_problem

from ._common import Estimator, all_or_nothing, fitted_rows, keeping_row_names, seed_from, validated, weights_times


@keeping_row_names
class SeparableNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """NMF whose components are samples, or start from them: ``X ≈ transform(X) @ components_``.

    Parameters
    ----------
    n_components : int, optional
        The number of components. By default it is read from the votes.
    selection, compression, projections, nonzeros, refine, sum_to_one, backend : optional
        As for `cgpu.nmf.factorize`, which this applies to ``X.T``.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    tol, max_iter : optional
        As for `cgpu.nmf.factorize`.

    Attributes
    ----------
    anchors_ : ndarray of shape (n_components,)
        The rows of the training data that became components, or from which the refinement started.
    components_ : ndarray of shape (n_components, n_features)
        The nonnegative components.
    n_components_ : int
        Their number.
    relative_error_, reconstruction_err_ : float
        ‖X − WH‖/‖X‖ on the training data, and ‖X − WH‖ as in `sklearn.decomposition.NMF`.
    votes_ : ndarray of shape (n_samples,)
        How often each sample was the extreme of a random projection.
    n_iter_, converged_ : int, bool
        The iterations of the refinement, or 1 for the one fit of the weights without it; and whether it converged.

    Examples
    --------
    >>> X = np.array([[1.0, 0.0, 1.0], [0.5, 0.5, 1.0], [0.0, 1.0, 1.0]])
    >>> sorted(SeparableNMF(2, random_state=0).fit(X).anchors_.tolist())
    [0, 2]
    """

    components_: Floats
    anchors_: Indices

    def __init__(
        self, n_components: int | None = None, *, selection: SelectionName = "auto",
        compression: CompressionName = "countgauss", projections: int | None = None, nonzeros: int | None = None,
        refine: bool = False, sum_to_one: bool = False, backend: BackendName | None = None, random_state: Seed = None,
        tol: float = 1e-4, max_iter: int = 500,
    ) -> None:  # fmt: skip
        self.n_components = n_components
        self.selection = selection
        self.compression = compression
        self.projections = projections
        self.nonzeros = nonzeros
        self.refine = refine
        self.sum_to_one = sum_to_one
        self.backend = backend
        self.random_state = random_state
        self.tol = tol
        self.max_iter = max_iter

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    @overload
    def fit_transform(self, X: HostMatrix, y: object = ...) -> Floats: ...
    @overload
    def fit_transform(self, X: MatrixLike, y: object = ...) -> Array: ...
    @all_or_nothing
    def fit_transform(self, X: MatrixLike, y: object = None) -> Array:
        """Find the anchors among the rows of X, and return the weights of every row.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.
        y : None
            Not used.

        Returns
        -------
        array of shape (n_samples, n_components)
            The weights, dense and where X lives.
        """
        X, k = validated(self, X, reset=True), self.n_components
        if k is not None and check_count("n_components", k) > X.shape[0]:
            raise ValueError(f"n_components = {k} is more than n_samples = {X.shape[0]}; lower it")
        settings = Settings(k, self.selection, self.compression, self.projections, self.nonzeros)
        seed = seed_from(self.random_state)
        problem = replace(checked_problem(FROBENIUS, self.tol, self.max_iter), sum_to_one=self.sum_to_one)

        def fit(data: Data) -> tuple[Factorization[Array], float]:
            result = fitted(data, settings, seed, problem, refine=self.refine)
            return result, math.sqrt(data.total) * data.unit

        result, norm = run_on_data(fit, X, self.backend, settings.k, fits=bool(self.refine), transposed=True)
        self.anchors_, self.votes_, self.relative_error_ = result.anchors, result.votes, result.relative_error
        self.components_ = np.ascontiguousarray(to_host(result.W).T)
        self.n_components_ = len(result.anchors)
        self.reconstruction_err_ = result.relative_error * norm
        self.n_iter_, self.converged_ = max(1, result.sweeps), result.converged
        return result.H.T

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Find the anchors among the rows of X.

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

    @overload
    def transform(self, X: HostMatrix) -> Floats: ...
    @overload
    def transform(self, X: MatrixLike) -> Array: ...
    def transform(self, X: MatrixLike) -> Array:
        """Find the nonnegative weights with which the components fit each row best.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.

        Returns
        -------
        array of shape (n_samples, n_components)
            The weights, dense and where X lives.
        """
        check_is_fitted(self)
        X = validated(self, X, reset=False)
        H, problem = fitted_rows(self, "components_", X), NMFProblem(FROBENIUS, sum_to_one=self.sum_to_one)

        def weigh(data: Data) -> Array:
            data.check_signs()
            return transformed(data, problem, H).weights

        return run_on_data(weigh, X, self.backend, len(H), transposed=True)

    @overload
    def inverse_transform(self, X: HostMatrix) -> Floats: ...
    @overload
    def inverse_transform(self, X: MatrixLike) -> Array: ...
    def inverse_transform(self, X: MatrixLike) -> Array:
        """Mix the components by those weights: ``X @ components_``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)
            The weights, as `transform` gives them.

        Returns
        -------
        array of shape (n_samples, n_features)
            The points, where X lives.
        """
        check_is_fitted(self)
        return weights_times(X, self.components_, self.backend)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
