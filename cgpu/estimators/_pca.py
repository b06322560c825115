from __future__ import annotations

import math
import numbers
import sys
from functools import partial
from typing import Any, Literal, Self, overload

import numpy as np
from sklearn.decomposition import PCA as _Original
from sklearn.utils import Tags
from sklearn.utils.extmath import fast_logdet
from sklearn.utils.validation import check_array, check_is_fitted

from cgpu._base.arguments import check_count, check_flag, check_positive
from cgpu._base.matrix import Dense
from cgpu._base.types import Array, BackendName, Floats, HostMatrix, MatrixLike, Seed
from cgpu._passes import Home, home_of, run_algorithm
from cgpu.linalg._svd.components import FIRST_GUESS, PCAOptions, Standardisation, principal_components, principal_scores
from cgpu.linalg._svd.front import USUAL_TOL, check_rank, checked_tolerance, effort_for

from ._common import (
    Estimator,
    all_or_nothing,
    fitted_rows,
    in_one_product,
    keeping_row_names,
    seed_from,
    validated,
    weights_times,
)

_EXACT_SOLVERS = ("full", "arpack", "covariance_eigh")
_SMALL_SIDE = 500  # up to which scikit-learn's own choice is an exact solver


@keeping_row_names
class _BasePCA(Estimator, _Original):
    """A subclass supplies the constructor, and says what accuracy its options ask for."""

    components_: Floats
    singular_values_: Floats
    explained_variance_: Floats
    explained_variance_ratio_: Floats
    mean_: Floats
    scale_: Floats | None
    bounds_: Floats | None
    scale: bool = False
    max_value: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases kept the bounds and the means in private attributes."""
        if "_shift" in state:
            bounds = np.array(state["_bounds"]) if state.get("_bounds") else None
            exact = state["_shift"] + state["_remainder"] + (0 if bounds is None else np.clip(0, *bounds))
            state = {"scale_": None, "bounds_": bounds, "_unrounded_mean": exact} | {
                name: value for name, value in state.items() if name not in ("_shift", "_remainder", "_bounds")
            }
        super().__setstate__(state)

    def _tolerance(self, X: Home) -> float:
        raise NotImplementedError

    def _wanted(self, X: Home) -> int | float | Literal["mle"]:
        k = self.n_components
        if k == "mle":
            if X.shape[0] < X.shape[1]:
                raise ValueError("n_components='mle' is only supported if n_samples >= n_features; give a number")
            return "mle"
        if isinstance(k, numbers.Real) and not isinstance(k, numbers.Integral) and 0 < float(k) < 1:
            return float(k)
        if k is not None and not isinstance(k, numbers.Integral):
            raise ValueError(f"n_components must be an integer, a fraction between 0 and 1, 'mle' or None, not {k!r}")
        check_rank(X, count := min(X.shape) if k is None else check_count("n_components", k, least=0), "n_components")
        return count

    def _options(self, X: Home, *, with_scores: bool) -> PCAOptions:
        if X.shape[0] < 2:
            raise ValueError("X has 1 sample, and a variance needs two or more; pass more rows")
        whiten, tol, scale = check_flag("whiten", self.whiten), self._tolerance(X), check_flag("scale", self.scale)
        limit = None if self.max_value is None else check_positive("max_value", self.max_value)
        if limit and not scale:
            raise ValueError("max_value clips the scaled values; pass scale=True too")
        return PCAOptions(self._wanted(X), tol, seed_from(self.random_state), scale, limit, whiten, with_scores)

    def _likely_count(self) -> int:
        if isinstance(self.n_components, numbers.Integral):
            return int(self.n_components)
        return sys.maxsize if self.n_components in (None, "mle") else 3 * FIRST_GUESS

    @all_or_nothing
    def _fit(self, X: MatrixLike, *, with_scores: bool) -> Array:
        home = home_of(validated(self, X, reset=True), self.backend, effort=partial(effort_for, self._likely_count()))
        result = run_algorithm(
            partial(principal_components, options=self._options(home, with_scores=with_scores)), home, "PCA"
        )
        found, (means, self.scale_, self.bounds_) = result.found, result.standardisation
        self.mean_, self._unrounded_mean = means.astype(found.components.dtype, copy=False), means
        self.components_, self.singular_values_ = found.components, found.singular_values
        self.explained_variance_, self.explained_variance_ratio_ = found.variances, found.ratios
        self.n_components_, self.n_samples_ = len(found.components), home.shape[0]
        self.noise_variance_ = result.noise_variance
        return found.scores

    def _standardisation(self) -> Standardisation:
        d = np.shape(self.components_)[-1]
        if np.shape(means := np.zeros(d) if self.mean_ is None else np.asarray(self.mean_)) != (d,):
            raise ValueError(f"mean_ has shape {means.shape}, but components_ has {d} features; they must agree")
        # Where `mean_` is still as fitted, the digits that float32 drops from a huge mean are put back.
        if means.dtype == np.float32 and np.shape(unrounded := getattr(self, "_unrounded_mean", ())) == (d,):
            means = np.where(np.asarray(unrounded, np.float32) == means, np.asarray(unrounded), means)
        return Standardisation(means, getattr(self, "scale_", None), getattr(self, "bounds_", None))

    def _deviations(self) -> np.ndarray | None:
        """Return those of the scores, with zero for a component that is only rounding.

        Only whitening cannot do without.
        """
        if not (self.whiten or hasattr(self, "explained_variance_")):
            return None
        k = len(self.components_)
        variances = np.asarray(self.explained_variance_)[:k]
        deviations = np.sqrt(variances, dtype=np.float64)
        is_lost = np.isinf(variances) | (deviations < math.sqrt(np.finfo(np.result_type(variances, np.float32)).tiny))
        if is_lost.any() and hasattr(self, "singular_values_"):  # the squares of extreme data are beyond its dtype
            deviations = np.where(is_lost, self.singular_values_[:k] / math.sqrt(self.n_samples_ - 1), deviations)
        return deviations * (np.asarray(getattr(self, "explained_variance_ratio_", deviations))[:k] > 0)

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Find the principal components.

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
        self._fit(X, with_scores=False)
        return self

    @overload
    def fit_transform(self, X: HostMatrix, y: object = ...) -> Floats: ...
    @overload
    def fit_transform(self, X: MatrixLike, y: object = ...) -> Array: ...
    def fit_transform(self, X: MatrixLike, y: object = None) -> Array:
        """Find the principal components, and return the scores of X.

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
        return self._fit(X, with_scores=True)

    @overload
    def transform(self, X: HostMatrix) -> Floats: ...
    @overload
    def transform(self, X: MatrixLike) -> Array: ...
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
        components = fitted_rows(self, "components_", X := validated(self, X, reset=False))
        with home_of(X, self.backend, effort=in_one_product(len(components))) as home:
            return principal_scores(home, components, self._standardisation(), self._deviations(), whiten=self.whiten)

    @overload
    def inverse_transform(self, X: HostMatrix) -> Floats: ...
    @overload
    def inverse_transform(self, X: MatrixLike) -> Array: ...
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
        (means, scales, _), directions = self._standardisation(), np.asarray(self.components_)
        if self.whiten and (deviations := self._deviations()) is not None:
            directions = directions * deviations[:, None].astype(directions.dtype)
        return weights_times(
            X, directions if scales is None else (directions * scales).astype(directions.dtype), self.backend, means
        )

    def score_samples(self, X: MatrixLike) -> Floats:
        """Compute the log-likelihood of each sample, as in `PCA`.

        With `scale` it is that of the scaled, clipped sample.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, dense and on the host.

        Returns
        -------
        ndarray of shape (n_samples,)
            Their log-likelihoods.
        """
        check_is_fitted(self)
        samples = validated(self, X, reset=False)
        values = check_array(samples.values if isinstance(samples, Dense) else X, dtype=[np.float64, np.float32])
        scaled, precision = self._standardisation().of_dense(values), self.get_precision()
        distances = (scaled @ precision * scaled).sum(axis=1)
        return (fast_logdet(precision) - distances - len(precision) * math.log(2 * math.pi)) / 2

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.array_api_support = True, False
        return tags


class SketchedPCA(_BasePCA):
    """Principal component analysis like `PCA`, but `tol` always sets the accuracy.

    Parameters
    ----------
    n_components : int, float or "mle", optional
        A number below 1 is the fraction of the variance to explain, and "mle" is Minka's guess. By
        default, all components.
    whiten : bool
        Scale the scores to unit variance. Those of a component that is only rounding are zero.
    scale : bool
        Divide each feature by its standard deviation first, as `sklearn.preprocessing.StandardScaler` does. The
        components and the variances are then those of the scaled data. Sparse X still stays sparse.
    tol : float
        The relative error of each singular value; 0 asks for full precision.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    copy : bool
        It has no effect.
    svd_solver : str
        "full", "arpack" and "covariance_eigh" ask for full precision, whatever `tol` says.
    iterated_power, n_oversamples, power_iteration_normalizer : optional
        Accepted so that code written for `PCA` runs. They have no effect, and X is never changed.
    max_value : float, optional
        With `scale`, clip the scaled values at ± this, as `scanpy.pp.scale` does. As there, a deviation is then that of
        n − 1 degrees of freedom. Sparse X still stays sparse.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_, mean_ : ndarray
        As in `PCA`, and on the host.
    scale_ : ndarray of shape (n_features,), or None
        As in `StandardScaler`: the deviations, with 1 for a constant feature. It is None without `scale`.
    bounds_ : ndarray of shape (2, n_features), or None
        With `max_value`, the least and the most to which each feature is clipped, in X's own units.
    n_components_, n_samples_, noise_variance_ : int, int, float
        As in `PCA`.

    Examples
    --------
    >>> SketchedPCA(1).fit([[0, 5], [1, 5], [2, 5]]).explained_variance_.round(12)
    array([1.])
    """

    def __init__(
        self, n_components: float | str | None = None, *, whiten: bool = False, scale: bool = False, tol: float = 1e-4,
        backend: BackendName | None = None, random_state: Seed = None, copy: bool = True, svd_solver: str = "auto",
        iterated_power: int | str = "auto", n_oversamples: int = 10, power_iteration_normalizer: str = "auto",
        max_value: float | None = None,
    ) -> None:  # fmt: skip
        super().__init__(
            n_components, copy=copy, whiten=whiten, svd_solver=svd_solver, tol=tol, iterated_power=iterated_power,
            n_oversamples=n_oversamples, power_iteration_normalizer=power_iteration_normalizer,
            random_state=random_state,
        )  # fmt: skip
        self.backend = backend
        self.scale = scale
        self.max_value = max_value

    def _tolerance(self, X: Home) -> float:
        tol = checked_tolerance(self.tol)
        return checked_tolerance(0) if self.svd_solver in _EXACT_SOLVERS else tol


class PCA(_BasePCA):
    """A drop-in for `sklearn.decomposition.PCA` on `cgpu.linalg.svd`, for X wherever it lives. Sparse X stays sparse.

    Parameters
    ----------
    n_components : int, float or "mle", optional
        A number below 1 is the fraction of the variance to explain. By default, all components.
    copy : bool
        It has no effect, and X is never changed.
    whiten : bool
        Scale the scores to unit variance. Those of a component that is only rounding are zero.
    svd_solver : {"auto", "full", "covariance_eigh", "arpack", "randomized"}
        It sets the accuracy. "randomized" gives singular values to 10⁻⁴ of themselves, and so does "auto" if X has a
        side of over 500. The others give them to rounding.
    tol : float
        If it is not 0, the relative error of each singular value, unless the solver is "full" or "covariance_eigh".
    iterated_power, n_oversamples, power_iteration_normalizer : optional
        They have no effect, as it iterates until that accuracy is reached.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    scale : bool
        Divide each feature by its standard deviation first, as `sklearn.preprocessing.StandardScaler` does.
    max_value : float, optional
        With `scale`, clip the scaled values at ± this, as `scanpy.pp.scale` does. As there, a deviation is then that of
        n − 1 degrees of freedom.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Attributes
    ----------
    components_, explained_variance_, explained_variance_ratio_, singular_values_, mean_ : ndarray
        As in scikit-learn, and on the host. `transform` uses them as they stand, so they may be set.
        With `max_value`, the means are those of the clipped features.
    scale_ : ndarray of shape (n_features,), or None
        The deviations, with 1 for a constant feature. It is None without `scale`.
    bounds_ : ndarray of shape (2, n_features), or None
        With `max_value`, the least and the most to which each feature is clipped, in X's own units.
    n_components_, n_samples_, noise_variance_ : int, int, float
        As in scikit-learn.

    Examples
    --------
    >>> PCA(1).fit([[0, 5], [1, 5], [2, 5]]).explained_variance_.round(12)
    array([1.])
    """

    def __init__(
        self, n_components: float | str | None = None, *, copy: bool = True, whiten: bool = False,
        svd_solver: str = "auto", tol: float = 0.0, iterated_power: int | str = "auto", n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto", random_state: Seed = None, scale: bool = False,
        max_value: float | None = None, backend: BackendName | None = None,
    ) -> None:  # fmt: skip
        super().__init__(
            n_components, copy=copy, whiten=whiten, svd_solver=svd_solver, tol=tol, iterated_power=iterated_power,
            n_oversamples=n_oversamples, power_iteration_normalizer=power_iteration_normalizer,
            random_state=random_state,
        )  # fmt: skip
        self.scale = scale
        self.max_value = max_value
        self.backend = backend

    def _tolerance(self, X: Home) -> float:
        self._check_options()
        if self.tol and self.svd_solver in ("auto", "arpack", "randomized"):
            return min(self.tol, 1)
        is_rough = self.svd_solver == "randomized" or (self.svd_solver == "auto" and max(X.shape) > _SMALL_SIDE)
        return USUAL_TOL if is_rough else checked_tolerance(0)
