from __future__ import annotations

import functools
import warnings
from typing import Any, Literal, Self, overload

import numpy as np
import scipy.linalg
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import johnson_lindenstrauss_min_dim
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from cgpu._base.arguments import check_count, check_fraction
from cgpu._base.chunked import Chunked
from cgpu._base.faults import Location, check_entries
from cgpu._base.matrix import on_host
from cgpu._base.types import Array, BackendName, Floats, HostMatrix, Kind, MatrixLike, Seed
from cgpu._operators.safe import operator_for

from ._common import Estimator, all_or_nothing, keeping_row_names, projected, seed_from, validated, weights_times


@keeping_row_names
class CountGaussProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """A drop-in for `sklearn.random_projection.GaussianRandomProjection` that stores no matrix.

    Parameters
    ----------
    n_components : int or "auto"
        The new number of features. "auto" takes the Johnson-Lindenstrauss size for the number of samples and `eps`.
    eps : float
        The relative error of squared distances that "auto" allows.
    compute_inverse_components : bool
        Compute the pseudoinverse in `fit` and keep it, rather than in every `inverse_transform`.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    kind : {"countgauss", "countsketch", "gaussian"}
        The operator.
    buckets : int, optional
        As for `cgpu.CountGauss`.
    nonzeros : int, optional
        As for `cgpu.CountGauss`. By default it is 1, except with "auto" or with at least as many components as
        features: there the operator is one that cannot merge features. See docs/estimators.md.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Attributes
    ----------
    operator_ : CountGauss, CountSketch or Gaussian
        Of shape (n_components, n_features).
    n_components_ : int
        The new number of features.
    inverse_components_ : ndarray of shape (n_features, n_components)
        Only with `compute_inverse_components`. A pickle leaves it out, and it is remade when needed.

    Examples
    --------
    >>> CountGaussProjection(16, random_state=0).fit_transform(np.ones((3, 1000))).shape
    (3, 16)
    """

    def __init__(
        self, n_components: int | Literal["auto"] = "auto", *, eps: float = 0.1,
        compute_inverse_components: bool = False, random_state: Seed = None, kind: Kind = "countgauss",
        buckets: int | None = None, nonzeros: int | None = None, backend: BackendName | None = None,
    ) -> None:  # fmt: skip
        self.n_components = n_components
        self.eps = eps
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state
        self.kind = kind
        self.buckets = buckets
        self.nonzeros = nonzeros
        self.backend = backend

    @property
    def _n_features_out(self) -> int:
        return self.operator_.shape[0]

    def _choose_size(self, samples: int, features: int) -> int:
        if self.n_components == "auto":
            size = int(johnson_lindenstrauss_min_dim(samples, eps=check_fraction("eps", self.eps)))
            if not 0 < size <= features:
                raise ValueError(
                    f"eps={self.eps} and n_samples={samples} lead to {size} components, but there must be from 1 "
                    f"to n_features={features}; raise eps, or set n_components"
                )
            return size
        if isinstance(self.n_components, str):
            raise ValueError(f"n_components must be an integer or 'auto', not {self.n_components!r}")
        if (size := check_count("n_components", self.n_components)) > features:
            message = f"n_components={size} is above n_features={features}, so nothing is reduced"
            warnings.warn(message, DataDimensionalityWarning, stacklevel=3)
        return size

    @all_or_nothing
    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Draw the operator. Only X's shape and dtype matter.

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
        X = validated(self, X, reset=True)
        if not isinstance(X, Chunked) and on_host(X):  # elsewhere a pass is dear, and `transform` will tell
            check_entries(X, Location())
        size = self._choose_size(*X.shape)
        eps, seed = self.eps if self.n_components == "auto" else None, seed_from(self.random_state)
        self.operator_ = operator_for(self.kind, size, X.shape[1], self.buckets, self.nonzeros, seed, eps)
        self.n_components_ = size
        self._dtype = X.dtype.name
        self.__dict__.pop("inverse_components_", None)
        if self.compute_inverse_components:
            self.inverse_components_ = self._pseudoinverse()
        return self

    @overload
    def transform(self, X: HostMatrix) -> Floats: ...
    @overload
    def transform(self, X: MatrixLike) -> Array: ...
    def transform(self, X: MatrixLike) -> Array:
        """Project the samples: ``X @ components_.T``.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.

        Returns
        -------
        array of shape (n_samples, n_components)
            The projections, dense and where X lives.
        """
        check_is_fitted(self)
        return projected(self.operator_, validated(self, X, reset=False), self.backend)

    @property
    def components_(self) -> Floats:
        """The explicit operator, which is made anew on each access."""
        check_is_fitted(self)
        return self.operator_.toarray().astype(getattr(self, "_dtype", float), copy=False)

    def _pseudoinverse(self) -> np.ndarray:
        return scipy.linalg.pinv(self.components_, check_finite=False)

    @functools.cached_property
    def inverse_components_(self) -> Floats:
        if not self.compute_inverse_components:
            raise AttributeError("inverse_components_ exists only with compute_inverse_components=True")
        return self._pseudoinverse()

    @overload
    def inverse_transform(self, X: HostMatrix) -> Floats: ...
    @overload
    def inverse_transform(self, X: MatrixLike) -> Array: ...
    def inverse_transform(self, X: MatrixLike) -> Array:
        """Return the shortest points whose projections are X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)
            The projections, as `transform` gives them.

        Returns
        -------
        array of shape (n_samples, n_features)
            The points, where X lives.
        """
        check_is_fitted(self)
        inverse = self.inverse_components_ if self.compute_inverse_components else self._pseudoinverse()
        return weights_times(X, inverse.T, self.backend)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "inverse_components_"}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
