"""scikit-learn's `NMF` and `non_negative_factorization`, on cgpu's solvers."""

from __future__ import annotations

import math
from typing import Any, Literal, Self

import numpy as np
from sklearn.decomposition import NMF as _Original
from sklearn.decomposition import non_negative_factorization as _original_factorization
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, check_non_negative

from cgpu._base.arguments import check_flag
from cgpu._base.faults import warn
from cgpu._base.matrix import to_host
from cgpu._base.types import Array, BackendName, Floats, MatrixLike, Seed
from cgpu.nmf._data import Data
from cgpu.nmf._solvers.front import NMFResult, Strengths, factorised, run_on_samples, transformed
from cgpu.nmf._solvers.losses import loss_named
from cgpu.nmf._solvers.problem import NMFProblem

from ._common import (
    Estimator,
    all_or_nothing,
    check_same_names,
    feature_names,
    fitted_rows,
    keeping_row_names,
    seed_from,
    validated,
    weights_times,
)
from ._fallback import fall_back


def _checked_factor(factor: Any, name: str, shape: tuple[Any, Any]) -> np.ndarray:
    if factor is None:
        raise ValueError(f"{name} is needed with init='custom' or update_H=False, but is None; pass it")
    factor = check_array(to_host(factor) if hasattr(factor, "__cuda_array_interface__") else factor, input_name=name)
    for axis, found, wanted in zip(("first", "second"), factor.shape, shape, strict=True):
        if wanted not in (None, found):
            raise ValueError(
                f"Array with wrong {axis} dimension passed to NMF (input {name}). Expected {wanted}, but got {found}."
            )
    check_non_negative(factor, f"NMF (input {name})")
    return factor.astype(np.float64)


def nonnegative_components(estimator: Any, X: Any) -> np.ndarray:
    """Return the estimator's `components_` as they stand, which the user may have changed."""
    components = fitted_rows(estimator, "components_", X)
    if not (components.size and components.min() >= 0):
        raise ValueError("components_ is empty, or has NaN or negative values; set nonnegative ones, or fit again")
    return components


@keeping_row_names
class NMF(Estimator, _Original):
    """A drop-in for `sklearn.decomposition.NMF`, for X wherever it lives. It runs until the factors converge.

    Parameters
    ----------
    n_components : int, "auto" or None
        The number of components. None takes the number of features, and so does "auto" unless H is given.
    init : {None, "random", "nndsvd", "nndsvda", "nndsvdar", "custom"}
        The start. None starts from the paper's anchors, and after converging tries swaps that find rare components.
        The others are scikit-learn's starts, and get no swaps.
    solver : {"cd", "mu"}
        With "mu", the zeros of a custom start stay zero. Otherwise it has no effect.
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito"} or float
        Counts need "kullback-leibler". Any loss but the first two goes to scikit-learn's solver, with a note.
    tol : float
        It stops when no component's direction changes by more than 4·tol radians per iteration.
    max_iter : int
        The most iterations, from the start or from a swap. It warns if it stops there.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    alpha_W, alpha_H, l1_ratio : float
        The penalties, as in scikit-learn.
    verbose : int
        If it is not 0, a last line gives the number of iterations and the error.
    shuffle : bool
        It has an effect only where scikit-learn's solver runs.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.
    nan_policy : {"raise", "omit"}
        With "omit", a NaN is a missing value, and is left out of the loss. In sparse X, only a stored NaN is.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H, on the host.
    n_components_, n_iter_ : int
        The number of components, and that of the iterations since the last start or swap.
    reconstruction_err_ : float
        The square root of twice the loss, which for "frobenius" is ‖X − WH‖.

    Examples
    --------
    >>> NMF(1, random_state=0).fit([[1, 2], [2, 4]]).reconstruction_err_ < 1e-6
    True
    """

    components_: Floats
    nan_policy: Literal["raise", "omit"] = "raise"

    def __init__(
        self, n_components: int | str | None = "auto", *, init: str | None = None, solver: str = "cd",
        beta_loss: str | float = "frobenius", tol: float = 1e-4, max_iter: int = 200, random_state: Seed = None,
        alpha_W: float = 0.0, alpha_H: float | str = "same", l1_ratio: float = 0.0, verbose: int = 0,
        shuffle: bool = False, backend: BackendName | None = None,
        nan_policy: Literal["raise", "omit"] = "raise",
    ) -> None:  # fmt: skip
        super().__init__(
            n_components, init=init, solver=solver, beta_loss=beta_loss, tol=tol, max_iter=max_iter,
            random_state=random_state, alpha_W=alpha_W, alpha_H=alpha_H, l1_ratio=l1_ratio, verbose=verbose,
            shuffle=shuffle,
        )  # fmt: skip
        self.backend = backend
        self.nan_policy = nan_policy

    def _given_factors(self, X: Any, W: Any, H: Any, *, update_H: bool) -> tuple[int, list[np.ndarray]]:
        """Return the number of components, and H's transpose and W as far as they are to be used."""
        (n, d), k = X.shape, None if self.n_components == "auto" else self.n_components or X.shape[1]
        if update_H and self.init != "custom":
            if W is not None or H is not None:
                warn("When init!='custom', provided W or H are ignored. Set  init='custom' to use them", RuntimeWarning)
            k = k or d
            if self.init not in (None, "random") and k > min(n, d):
                raise ValueError(
                    f"init = '{self.init}' can only be used when n_components <= min(n_samples, n_features); "
                    "lower it, or leave init out"
                )
            return k, []
        H = _checked_factor(H, "H", (k, d))
        if update_H:
            W = _checked_factor(W, "W", (n, len(H))) if H.any() else H
            if not W.any():
                raise ValueError(f"Array passed to NMF (input {'W' if H.any() else 'H'}) is full of zeros.")
            return len(H), [H.T, W]
        if W is not None:
            warn("When update_H=False, the provided initial W is not used.", RuntimeWarning)
        return len(H), [H.T]

    def _check_names_of(self, H: Any) -> None:
        if (
            H is not None
            and hasattr(self, "feature_names_in_")
            and np.ndim(H) == 2
            and (names := feature_names(H)) is not None
        ):
            check_same_names(names, self.feature_names_in_, "H's columns")

    def _solve(self, X: Any, k: int, given: list[np.ndarray], *, update_H: bool) -> NMFResult:
        """Run the solver. X and the given factors have been validated."""
        if (loss := loss_named(self.beta_loss)) is None:
            return self._by_scikit_learn(X, given, update_H=update_H)
        keeps_zeros = self.solver == "mu" and update_H and not all(factor.all() for factor in given)
        problem = NMFProblem(loss, self.tol, self.max_iter, keeps_zeros=keeps_zeros)
        strengths = Strengths(
            self.alpha_W, self.alpha_W if self.alpha_H == "same" else float(self.alpha_H), self.l1_ratio
        )
        seed = seed_from(self.random_state) if update_H else 0

        def solve(data: Data) -> NMFResult:
            own = strengths.added_to(problem, data)
            return factorised(data, own, k, self.init, seed, given) if update_H else transformed(data, own, given[0].T)

        result = run_on_samples(solve, X, self.backend, k, loss, int(update_H), self.nan_policy)
        if self.verbose:
            ending = "Converged" if result.converged else "Stopped"
            print(f"{ending} at iteration {result.iterations}, error: {result.error:g}")
        return result

    def _by_scikit_learn(self, X: Any, given: list[np.ndarray], *, update_H: bool) -> NMFResult:
        X, options = fall_back(self, _Original, X, f"beta_loss={self.beta_loss!r}")
        options["solver"] = "mu"
        factors = [np.array(factor, X.dtype, order="C") for factor in given]  # it would overwrite them
        if not update_H:
            W, H, iterations = _original_factorization(
                X, H=factors[0].T, update_H=False, **options | {"n_components": "auto"}
            )
            return NMFResult(W, H, math.nan, iterations)
        original = _Original(**options).set_output(transform="default")
        weights = original.fit_transform(X, **({"H": factors[0].T.copy(), "W": factors[1]} if given else {}))
        return NMFResult(weights, original.components_, original.reconstruction_err_, original.n_iter_)

    def _factorise(self, X: Any, W: Any, H: Any, *, update_H: bool) -> NMFResult:
        self._check_options()
        X = validated(self, X, reset=True)
        factors = self._given_factors(X, W, H, update_H=update_H)
        self._check_names_of(H)
        return self._solve(X, *factors, update_H=update_H)

    @all_or_nothing
    def fit_transform(self, X: MatrixLike, y: object = None, W: Any = None, H: Any = None) -> Array:
        """Find the components, and return the weights of every sample.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.
        y : None
            Not used.
        W, H : array-like, optional
            The start, with ``init="custom"``. They are not changed.

        Returns
        -------
        array of shape (n_samples, n_components)
            The weights, dense and where X lives.
        """
        result = self._factorise(X, W, H, update_H=True)
        self.components_, self.n_iter_, self.reconstruction_err_ = result.components, result.iterations, result.error
        self.n_components_ = self._n_components = len(result.components)
        return result.weights

    def fit(self, X: MatrixLike, y: object = None, **params: Any) -> Self:
        """Find the components.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.
        y : None
            Not used.
        **params : dict
            W and H, as for `fit_transform`.

        Returns
        -------
        self
            The fitted estimator.
        """
        self.fit_transform(X, **params)
        return self

    def transform(self, X: MatrixLike) -> Array:
        """Find the nonnegative weights with which the components fit each sample best.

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
        H = nonnegative_components(self, X := validated(self, X, reset=False))
        return self._solve(X, len(H), [H.T], update_H=False).weights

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
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.nan_policy == "omit"
        return tags


def non_negative_factorization(
    X: MatrixLike, W: Any = None, H: Any = None, n_components: int | str | None = "auto", *, init: str | None = None,
    update_H: bool = True, solver: str = "cd", beta_loss: str | float = "frobenius", tol: float = 1e-4,
    max_iter: int = 200, alpha_W: float = 0.0, alpha_H: float | str = "same", l1_ratio: float = 0.0,
    random_state: Seed = None, verbose: int = 0, shuffle: bool = False, backend: BackendName | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
) -> tuple[Array, Floats, int]:  # fmt: skip
    """Factorise X, as a drop-in for `sklearn.decomposition.non_negative_factorization`: ``X ≈ W @ H``.

    Parameters
    ----------
    X : array-like or sparse matrix, of shape (n_samples, n_features)
        The samples, wherever they live.
    W, H : array-like, optional
        The start, with ``init="custom"``. They are not changed.
    n_components, init : optional
        As for `NMF`.
    update_H : bool
        With False, H stays as it is given, and only W is found.
    solver, beta_loss, tol, max_iter, alpha_W, alpha_H, l1_ratio, random_state, verbose, shuffle, backend : optional
        As for `NMF`.
    nan_policy : {"raise", "omit"}
        As for `NMF`.

    Returns
    -------
    W : array of shape (n_samples, n_components)
        The weights, where X lives.
    H : ndarray of shape (n_components, n_features)
        The components.
    n_iter : int
        The number of iterations.
    """
    model = NMF(
        n_components, init=init, solver=solver, beta_loss=beta_loss, tol=tol, max_iter=max_iter,
        random_state=random_state, alpha_W=alpha_W, alpha_H=alpha_H, l1_ratio=l1_ratio, verbose=verbose,
        shuffle=shuffle, backend=backend, nan_policy=nan_policy,
    )  # fmt: skip
    result = model._factorise(X, W, H, update_H=check_flag("update_H", update_H))
    return result.weights, result.components.astype(result.weights.dtype, copy=False), result.iterations
