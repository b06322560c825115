from __future__ import annotations

import math
from typing import Literal, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from cgpu._base.arguments import check_count, check_positive
from cgpu._base.generator import phases
from cgpu._base.types import Array, BackendName, Floats, Kind, MatrixLike, Seed
from cgpu._operators import Sketch
from cgpu._operators.sketches import make_operator
from cgpu._passes import Effort, Home, as_result, home_of
from cgpu._passes.cosines import cosines_of_sketch
from cgpu._passes.statistics import Moments, moments
from cgpu._passes.views.standardised import column_variances

from ._collisions import collisions_matter
from ._common import Estimator, all_or_nothing, keeping_row_names, seed_from, validated

_DENSE_NONZEROS = 16
_COSINE_COST = {4: 60, 8: 450}  # in multiply-adds, by the size of a value; NumPy vectorises only float32


@keeping_row_names
class FourierFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Random features whose inner products are near the RBF kernel exp(−gamma·‖x − y‖²).

    It takes the arguments of `sklearn.kernel_approximation.RBFSampler`, and stores no matrix.

    Parameters
    ----------
    gamma : float or "scale"
        The kernel's parameter. "scale" takes one over the number of features times the variance of X's entries.
    n_components : int
        The number of random features.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    kind : {"countgauss", "gaussian"}
        The operator. A CountSketch alone does not give this kernel.
    buckets : int, optional
        As for `cgpu.CountGauss`.
    nonzeros : int, optional
        As for `cgpu.CountGauss`. By default `fit` looks at X. For short texts, one-hot rows or other samples that
        differ in only a few features, and for an X with no more features than buckets, it chooses a slower and more
        accurate projection.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Attributes
    ----------
    operator_ : CountGauss or Gaussian
        Of shape (n_components, n_features).
    gamma_ : float
        The kernel's parameter as a number.

    References
    ----------
    Rahimi and Recht, "Random features for large-scale kernel machines", NIPS (2007).

    Examples
    --------
    >>> Z = FourierFeatures(gamma=0.5, n_components=4000, random_state=0).fit_transform([[0.0], [1.0]])
    >>> print(f"{Z[0] @ Z[1]:.1f}")
    0.6
    """

    def __init__(
        self, *, gamma: float | Literal["scale"] = 1.0, n_components: int = 100, random_state: Seed = None,
        kind: Kind = "countgauss", buckets: int | None = None, nonzeros: int | None = None,
        backend: BackendName | None = None,
    ) -> None:  # fmt: skip
        self.gamma = gamma
        self.n_components = n_components
        self.random_state = random_state
        self.kind = kind
        self.buckets = buckets
        self.nonzeros = nonzeros
        self.backend = backend

    @property
    def _n_features_out(self) -> int:
        return self.operator_.shape[0]

    def _gamma_for(self, X: Home, sums: Moments) -> float:
        if not (isinstance(self.gamma, str) and self.gamma == "scale"):
            return 0.0 if self.gamma == 0 else check_positive("gamma", self.gamma)
        variance = column_variances(X, sums).mean() + np.var(sums.sums / X.shape[0])
        return float(1 / (X.shape[1] * variance)) if variance else 1.0

    def _operator_for(self, X: Home, size: int, seed: int) -> Sketch:
        if self.kind == "countsketch":
            raise ValueError("a CountSketch alone does not give the RBF kernel; use kind='countgauss'")
        d = X.shape[1]
        usual = make_operator(self.kind, size, d, self.buckets, seed, 1 if self.nonzeros is None else self.nonzeros)
        if self.kind == "gaussian" or self.nonzeros is not None:
            return usual
        gaussian = make_operator("gaussian", size, d, None, seed, 1)
        if self.buckets is None and d <= 5 * size:
            return gaussian
        if not collisions_matter(X, self.gamma_):
            return usual
        if X.sparse and self.buckets is None:
            return gaussian
        return make_operator(self.kind, size, d, self.buckets, seed, min(_DENSE_NONZEROS, self.buckets or 5 * size))

    @all_or_nothing
    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Choose the operator, and `gamma` if it is "scale".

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
        size, seed = check_count("n_components", self.n_components), seed_from(self.random_state)
        with home_of(validated(self, X, reset=True), self.backend, effort=lambda n, d: Effort(100)) as home:
            self.gamma_ = self._gamma_for(home, moments(home))
            self.operator_, self._dtype = self._operator_for(home, size, seed), home.dtype.name
        return self

    @property
    def _frequency(self) -> float:
        """By what the operator's entries, of variance 1/m, are multiplied."""
        return math.sqrt(2 * self.gamma_ * self.operator_.shape[0])

    @property
    def random_offset_(self) -> Floats:
        """The phases, which are made anew on each access."""
        check_is_fitted(self)
        return phases(self.operator_.seed, self.operator_.shape[0]).astype(getattr(self, "_dtype", float))

    @property
    def random_weights_(self) -> Floats:
        """The frequencies, of shape (n_features, n_components), which are made anew on each access."""
        check_is_fitted(self)
        return (self._frequency * self.operator_.toarray().T).astype(getattr(self, "_dtype", float))

    def transform(self, X: MatrixLike) -> Array:
        """Give the samples their random features.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.

        Returns
        -------
        array of shape (n_samples, n_components)
            The features, dense and where X lives.
        """
        check_is_fitted(self)
        X, T = validated(self, X, reset=False), self.operator_
        size = T.shape[0]
        waves = self._frequency, phases(T.seed, size), math.sqrt(2 / size)
        cost = T._cost(X, axis=1) + X.shape[0] * size * _COSINE_COST[X.dtype.itemsize]
        with home_of(X, self.backend, product_cost=cost) as home:
            return home.run_algorithm(lambda X: as_result(X, cosines_of_sketch(X, T, *waves)), many_passes=False)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
