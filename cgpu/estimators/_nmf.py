from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base.arguments import check_count
from .._base.matrix import Array, to_host
from .._passes import as_result, home_of
from ..nmf._data import Data
from ..nmf._factorize import fitted
from ..nmf._selection import Settings
from ..nmf._weights import fit_weights
from ._common import Estimator, seed_from, validated, weights_times


class SeparableNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """NMF whose components are samples, or start from them: ``X ≈ transform(X) @ components_``.

    Parameters
    ----------
    n_components : int, optional
        By default it is read from the votes.
    selection, compression, projections, nonzeros, refine, sum_to_one, backend
        As for `cgpu.nmf.factorize`, which this applies to ``X.T``.
    random_state : int, RandomState, Generator or None

    Attributes
    ----------
    anchors_ : ndarray of shape (n_components_,)
        The rows of the training data that became components, or from which the refinement started.
    components_ : ndarray of shape (n_components_, n_features)
    n_components_ : int
    relative_error_ : float
        ‖X − WH‖/‖X‖ on the training data.
    reconstruction_err_ : float
        ‖X − WH‖, as in `sklearn.decomposition.NMF`.
    votes_ : ndarray of shape (n_samples,)
    n_iter_, converged_
        The sweeps of the refinement, and whether it met its stopping rule.

    Examples
    --------
    >>> X = np.array([[1.0, 0.0, 1.0], [0.5, 0.5, 1.0], [0.0, 1.0, 1.0]])
    >>> sorted(SeparableNMF(2, random_state=0).fit(X).anchors_.tolist())
    [0, 2]
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        selection: str = "auto",
        compression: str | None = "countgauss",
        projections: int | None = None,
        nonzeros: int | None = None,
        refine: bool = False,
        sum_to_one: bool = False,
        backend: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.selection = selection
        self.compression = compression
        self.projections = projections
        self.nonzeros = nonzeros
        self.refine = refine
        self.sum_to_one = sum_to_one
        self.backend = backend
        self.random_state = random_state

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Find the anchors among the rows of X, and return the weights of every row."""
        X, k = validated(self, X, reset=True), self.n_components
        if k is not None and check_count("n_components", k) > X.shape[0]:
            raise ValueError(f"n_components = {k} is more than n_samples = {X.shape[0]}; lower it")
        settings = Settings(k, self.selection, self.compression, self.projections, self.nonzeros)
        with home_of(X, self.backend, turned=True) as home:
            data = Data.in_safe_unit(home)
            result = fitted(data, settings, seed_from(self.random_state), self.refine, self.sum_to_one)
        self.anchors_, self.votes_, self.relative_error_ = result.anchors, result.votes, result.relative_error
        self.components_ = np.ascontiguousarray(to_host(result.W).T)
        self.n_components_ = self._n_features_out = len(result.anchors)
        self.reconstruction_err_ = result.relative_error * float(np.sqrt(data.squares.sum())) * data.unit
        self.n_iter_, self.converged_ = result.sweeps, result.converged
        return result.H.T

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the anchors among the rows of X."""
        self.fit_transform(X)
        return self

    def transform(self, X: Any) -> Array:
        """The nonnegative weights with which the components fit each row best."""
        check_is_fitted(self)
        with home_of(validated(self, X, reset=False), self.backend, turned=True) as home:
            data = Data.in_safe_unit(home)
            data.check_signs()
            W = home.collect(self.components_.T.astype(np.float64) / data.unit)
            return as_result(home, fit_weights(data, W, self.sum_to_one)[0].T)

    def inverse_transform(self, X: Any) -> Array:
        """``X @ components_``."""
        check_is_fitted(self)
        return weights_times(X, self.components_, self.backend)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
