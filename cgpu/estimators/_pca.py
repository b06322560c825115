from __future__ import annotations

import math
import numbers
import sys
from functools import partial
from typing import Any, Self, cast, overload

import numpy as np
from sklearn.decomposition import PCA as _Peer
from sklearn.decomposition._pca import _infer_dimension
from sklearn.utils import Tags
from sklearn.utils.extmath import fast_logdet
from sklearn.utils.validation import check_array, check_is_fitted

from cgpu._base.arguments import check_count, check_flag, check_positive
from cgpu._base.matrix import Dense, to_host
from cgpu._base.types import Array, BackendName, Floats, HomeArray, HostMatrix, MatrixLike, Seed
from cgpu._passes import Home, as_result, home_of, run_algorithm
from cgpu._passes.dense.blocks import like
from cgpu._passes.dense.formulas import evaluated
from cgpu._passes.views.adjusted import Bounds, adjusted
from cgpu._passes.views.centred import Centre, Centred
from cgpu._passes.views.standardised import Standardised, standardised
from cgpu._passes.views.units import in_own_unit
from cgpu.linalg._accuracy import norms
from cgpu.linalg._svd.front import USUAL_TOL, check_rank, checked_tolerance, effort_for, to_tolerance

from ._common import Estimator, in_one_product, keeping_row_names, seed_from, validated, weights_times

_FIRST_GUESS = 32  # of the number of components that explain a given fraction
_EXACT_SOLVERS = ("full", "arpack", "covariance_eigh")
_SMALL_SIDE = 500  # up to which scikit-learn's own choice is an exact solver
_RESOLVED = 32  # roundoffs of the largest singular value, below which the SVD resolves nothing


@keeping_row_names
class SketchedPCA(Estimator, _Peer):
    """`PCA` under its first name, and with a `tol` whose 0 asks for all the precision there is.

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
        The relative error of each singular value; 0 asks for all the precision there is.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    copy : bool
        It has no effect.
    svd_solver : str
        "full", "arpack" and "covariance_eigh" ask for all the precision there is, whatever `tol` says.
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
    n_components_, n_samples_, noise_variance_ : int, int, float
        As in `PCA`.

    Examples
    --------
    >>> SketchedPCA(1).fit([[0, 5], [1, 5], [2, 5]]).explained_variance_.round(12)
    array([1.])
    """

    components_: Floats
    singular_values_: Floats
    explained_variance_: Floats
    explained_variance_ratio_: Floats
    mean_: Floats
    scale_: Floats | None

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"scale_": None, "_bounds": ()} | state if "mean_" in state else state)

    def _count_or_fraction(self, X: Home) -> int | float:
        k = self.n_components
        if k == "mle" and X.shape[0] < X.shape[1]:
            raise ValueError("n_components='mle' is only supported if n_samples >= n_features; give a number")
        k = None if k == "mle" else k
        if isinstance(k, numbers.Real) and not isinstance(k, numbers.Integral) and 0 < float(k) < 1:
            return float(k)
        if k is not None and not isinstance(k, numbers.Integral):
            raise ValueError(f"n_components must be an integer, a fraction between 0 and 1, 'mle' or None, not {k!r}")
        check_rank(X, count := min(X.shape) if k is None else check_count("n_components", k, least=0), "n_components")
        return count

    def _home_of(self, X: MatrixLike) -> Home:
        wanted = self.n_components
        k = (
            int(wanted)
            if isinstance(wanted, numbers.Integral)
            else sys.maxsize
            if wanted in (None, "mle")
            else 3 * _FIRST_GUESS
        )
        return home_of(validated(self, X, reset=True), self.backend, effort=partial(effort_for, k))

    def _tolerance(self, X: Home) -> float:
        tol = checked_tolerance(self.tol)
        return checked_tolerance(0) if self.svd_solver in _EXACT_SOLVERS else tol

    def _standardised(self, X: Home) -> Standardised:
        """X for the solver. Its means are those of X as `_scores` sees it, clipped or not."""
        scale, self._bounds = check_flag("scale", self.scale), cast(Bounds, ())
        if self.max_value is None:
            return standardised(X, center=True, scale=scale)
        limit, n = check_positive("max_value", self.max_value), X.shape[0]
        if not scale:
            raise ValueError("max_value clips the scaled values; pass scale=True too")
        means, deviations, is_constant = standardised(X, center=True, scale=True)[3:]
        assert deviations is not None
        centres, deviations = (
            means.shift + means.remainder,
            np.where(is_constant, 1, deviations * math.sqrt(n / (n - 1))),
        )
        self._bounds = tuple((centres + sign * limit * deviations * ~is_constant).astype(X.dtype) for sign in (-1, 1))
        found = standardised(adjusted(X, 0 * centres, 1 / deviations, self._bounds), center=True, scale=False)
        shift, whole = (found.means.shift * deviations).astype(X.dtype), found.means.shift + found.means.remainder
        return found._replace(means=Centre(shift, whole * deviations - shift, np.empty(0)), deviations=deviations)

    def _decompose(self, X: Home, seed: int) -> HomeArray:
        """Fit, and give the left singular vectors."""
        if X.shape[0] < 2:
            raise ValueError("X has 1 sample, and a variance needs two or more; pass more rows")
        check_flag("whiten", self.whiten)
        tol = self._tolerance(X)
        wanted = self._count_or_fraction(X)
        X, unit, centre, means, deviations, is_constant = self._standardised(X)
        assert centre
        n, most = X.shape[0], min(X.shape)
        total = centre.variances.sum() * n / (n - 1)
        k, energy = (wanted, 0) if isinstance(wanted, int) else (min(_FIRST_GUESS, most), wanted * total * (n - 1))
        U, values, V = to_tolerance(X, centre, max(k, 1), tol, seed, energy=energy)
        if self.n_components == "mle" and most > 1:
            k = int(_infer_dimension(np.square(values[:k] * unit) / (n - 1), n))
        if not isinstance(wanted, int):
            k = min(len(values), int(np.searchsorted(np.cumsum(np.square(values)), energy, side="right")) + 1)
        variances, self.n_components_, self.n_samples_ = np.square(values[:k]) / (n - 1), k, n
        self.components_ = np.ascontiguousarray(to_host(V)[:, :k].T, X.dtype)
        # A constant feature has no part in a component, and a trace of one that holds a fill value would swamp a score.
        is_resolved = values[:k] > _RESOLVED * np.finfo(X.dtype).eps * values[0]
        self.components_[np.ix_(is_resolved, is_constant)] = 0
        self.singular_values_ = in_own_unit(values[:k].astype(X.dtype), unit, "X")
        self._shift, self._remainder, self.scale_ = means.shift, means.remainder, deviations
        at_zero = np.clip(0, *self._bounds) if self._bounds else 0
        self.mean_ = (self._shift + self._remainder + at_zero).astype(X.dtype)
        ratios = np.where(self._is_rounding(), 0, variances) / (total or 1)
        self.explained_variance_ratio_ = ratios.astype(X.dtype)
        rest = max(0, total - variances.sum()) / (most - k) if k < most else 0
        with np.errstate(over="ignore"):  # the squares of extreme data are beyond its dtype
            self.explained_variance_ = (variances * unit * unit).astype(X.dtype)
            self.noise_variance_ = float(rest * unit * unit)
        return U[:, :k]

    def _feature_scales(self) -> np.ndarray:
        return np.ones_like(self.mean_) if self.scale_ is None else self.scale_

    def _deviations(self) -> np.ndarray:
        return self.singular_values_ / math.sqrt(self.n_samples_ - 1)

    def _is_rounding(self) -> np.ndarray:
        """Which components are no larger than the rounding of the first, or that of the means that they span."""
        deviations, n = self._deviations(), self.n_samples_
        means = norms((self.components_ * (self.mean_ / self._feature_scales())).T) * (
            1 + math.sqrt(len(self.mean_) / n)
        )
        return deviations <= np.finfo(deviations.dtype).eps * np.maximum(_RESOLVED * deviations[:1], means)

    def _divisors(self) -> np.ndarray:
        """What the scores are divided by. Whitening leaves out what is only rounding, rather than magnify it."""
        if not self.whiten:
            return np.ones_like(self.singular_values_)
        return np.where(self._is_rounding(), np.inf, self._deviations())

    def _scores(self, X: Home) -> Array:
        if not self.n_components_:
            return as_result(X, np.empty((X.shape[0], 0)))
        if self._bounds:
            X = adjusted(X, np.zeros(X.shape[1]), bounds=tuple(each.astype(X.dtype) for each in self._bounds))
        A = Centred(X, Centre(self._shift, self._remainder, np.empty(0)))
        directions = (self.components_ / self._feature_scales()).T / self._divisors()
        return as_result(X, A.times(directions.astype(X.dtype), "lazy"))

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
        home, seed = self._home_of(X), seed_from(self.random_state)
        run_algorithm(lambda X: self._decompose(X, seed).shape, home, "PCA")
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
        seed = seed_from(self.random_state)

        def fit_and_score(home: Home) -> Array:
            U = self._decompose(home, seed)
            if home.shape[0] < home.shape[1] or not self.n_components_:
                # there `U * values` would agree with `transform` only to `tol`
                return self._scores(home)
            U = as_result(home, U)
            return evaluated(np.multiply, U, like(U, self.singular_values_ / self._divisors()))

        return run_algorithm(fit_and_score, self._home_of(X), "PCA")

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
        effort = in_one_product(self.n_components_)
        with home_of(validated(self, X, reset=False), self.backend, effort=effort) as home:
            return self._scores(home)

    @overload
    def inverse_transform(self, X: HostMatrix) -> Floats: ...
    @overload
    def inverse_transform(self, X: MatrixLike) -> Array: ...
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
        directions = self.components_ * self._deviations()[:, None] if self.whiten else self.components_
        return weights_times(
            X, (directions * self._feature_scales()).astype(directions.dtype), self.backend, self.mean_
        )

    def score_samples(self, X: MatrixLike) -> Floats:
        """The log-likelihood of each sample, as in `PCA`. With `scale` it is that of the scaled sample.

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
        scaled, precision = (values - self.mean_) / self._feature_scales(), self.get_precision()
        distances = (scaled @ precision * scaled).sum(axis=1)
        return (fast_logdet(precision) - distances - len(precision) * math.log(2 * math.pi)) / 2

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.array_api_support = True, False
        return tags


class PCA(SketchedPCA):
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
        As in scikit-learn, and on the host. With `max_value`, the means are those of the clipped features.
    scale_ : ndarray of shape (n_features,), or None
        The deviations, with 1 for a constant feature. It is None without `scale`.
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
            random_state=random_state, scale=scale, max_value=max_value, backend=backend,
        )  # fmt: skip

    def _tolerance(self, X: Home) -> float:
        self._check_options()
        if self.tol and self.svd_solver in ("auto", "arpack", "randomized"):
            return min(self.tol, 1)
        is_rough = self.svd_solver == "randomized" or (self.svd_solver == "auto" and max(X.shape) > _SMALL_SIDE)
        return USUAL_TOL if is_rough else checked_tolerance(0)
