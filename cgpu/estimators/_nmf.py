from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._arguments import check_count
from .._passes import Passes
from ..backends._matrix import Array, to_host
from ..nmf import factorize
from ..nmf._selection import check_signs
from ..nmf._weights import fit_weights
from ._common import Estimator, seed_from, validated, weights_times


class SeparableNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """NMF whose components are samples: ``X ≈ transform(X) @ components_``.

    Parameters
    ----------
    n_components : int, optional
        By default it is read from the votes.
    selection, compression, projections, nonzeros, backend
        As for `cgpu.nmf.factorize`, which this applies to ``X.T``.
    random_state : int, RandomState, Generator or None

    Attributes
    ----------
    anchors_ : ndarray of shape (n_components_,)
        The rows of the training data that became components.
    components_ : ndarray of shape (n_components_, n_features)
    n_components_ : int
    relative_error_ : float
        ‖X − WH‖/‖X‖ on the training data.
    reconstruction_err_ : float
        ‖X − WH‖, as in `sklearn.decomposition.NMF`.
    votes_ : ndarray of shape (n_samples,)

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
        backend: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.selection = selection
        self.compression = compression
        self.projections = projections
        self.nonzeros = nonzeros
        self.backend = backend
        self.random_state = random_state

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Find the anchors among the rows of X, and return the weights of every row."""
        columns = validated(self, X, reset=True).T
        if (
            self.n_components is not None
            and check_count("n_components", self.n_components) > columns.shape[1]
        ):
            raise ValueError(
                f"n_components = {self.n_components} is more than n_samples = {columns.shape[1]}; lower it"
            )
        passes = Passes(columns, self.backend)
        result = factorize(
            passes,
            self.n_components,
            self.selection,
            self.compression,
            self.projections,
            seed_from(self.random_state),
            nonzeros=self.nonzeros,
        )
        self.anchors_, self.votes_, self.relative_error_ = result.anchors, result.votes, result.relative_error
        self.components_ = np.ascontiguousarray(to_host(result.W).T)
        self.n_components_ = self._n_features_out = len(result.anchors)
        self.reconstruction_err_ = result.relative_error * float(np.sqrt(passes.moments[1].sum()))
        return result.H.T

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the anchors among the rows of X."""
        self.fit_transform(X)
        return self

    def transform(self, X: Any) -> Array:
        """The nonnegative weights with which the components fit each row best."""
        check_is_fitted(self)
        passes = Passes(validated(self, X, reset=False).T, self.backend)
        check_signs(passes)
        return passes.beside(fit_weights(passes, self.components_.T)[0].T)

    def inverse_transform(self, X: Any) -> Array:
        """``X @ components_``."""
        check_is_fitted(self)
        return weights_times(X, self.components_, self.backend)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
