"""scikit-learn's `NMF` and `non_negative_factorization`, on cgpu's solvers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.decomposition import NMF as _Peer
from sklearn.decomposition import non_negative_factorization as _peer_factorization
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, check_non_negative

from cgpu._base.arguments import check_flag
from cgpu._base.faults import warn
from cgpu._base.matrix import to_host
from cgpu._base.types import Array, BackendName, Floats, MatrixLike, Seed
from cgpu._passes import as_result
from cgpu._passes.dense.formulas import evaluated
from cgpu._passes.ratios import COST_IN_PRODUCTS
from cgpu.nmf._data import Data, run_on_data
from cgpu.nmf._solvers import starts
from cgpu.nmf._solvers.front import best_weights, factorised
from cgpu.nmf._solvers.passes import Sides
from cgpu.nmf._solvers.problem import COLUMNS, ROWS, FactorPair, Loss, NMFProblem, Penalty
from cgpu.nmf._solvers.stopping import warn_of_limit

from ._common import Estimator, for_scikit_learn, keeping_row_names, seed_from, validated, weights_times

Result = TypeVar("Result")

LOSSES: dict[Any, Loss] = {
    "frobenius": "frobenius",
    2: "frobenius",
    "kullback-leibler": "kullback-leibler",
    1: "kullback-leibler",
}


def run_on_samples(
    algorithm: Callable[[Data], Result], X: Any, backend: BackendName | None, k: int, loss: Loss, fits: int
) -> Result:
    """The solvers see the samples as columns, so U holds the components, and V the weights.

    `k`, the loss and the number of `fits` of both factors only help to choose a backend.
    """

    def checked(data: Data) -> Result:
        if data.has_negatives:
            raise ValueError("Negative values in data passed to NMF (input X); shift X, or clip it at zero")
        with data.X.host.between_passes():
            return algorithm(data)

    if loss == "kullback-leibler":  # even the weights alone take sweeps
        fits = COST_IN_PRODUCTS * max(1, fits)
    return run_on_data(checked, X, backend, k, fits=fits, transposed=True)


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


@keeping_row_names
class NMF(Estimator, _Peer):
    """A drop-in for `sklearn.decomposition.NMF`, for X wherever it lives. It runs until the factors have settled.

    Parameters
    ----------
    n_components : int, "auto" or None
        The number of components. None takes the number of features, and so does "auto" unless H is given.
    init : {None, "random", "nndsvd", "nndsvda", "nndsvdar", "custom"}
        The start. None takes the paper's anchors, and the others are scikit-learn's.
    solver : {"cd", "mu"}
        It has a say only where scikit-learn's solver runs.
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito"} or float
        Counts need "kullback-leibler". Any loss but the first two goes to scikit-learn's solver, with a note.
    tol : float
        It stops when no factor turns by more than 4·tol radians for each sweep without extrapolation.
    max_iter : int
        The most sweeps. Stopping there warns.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    alpha_W, alpha_H, l1_ratio : float
        The penalties, as in scikit-learn.
    verbose : int
        If it is not 0, a last line gives the sweeps and the error.
    shuffle : bool
        It has a say only where scikit-learn's solver runs.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        H, on the host.
    n_components_, n_iter_ : int
        The number of components, and that of the sweeps.
    reconstruction_err_ : float
        The square root of twice the loss, which for "frobenius" is ‖X − WH‖.

    Examples
    --------
    >>> NMF(1, random_state=0).fit([[1, 2], [2, 4]]).reconstruction_err_ < 1e-6
    True
    """

    components_: Floats

    def __init__(
        self, n_components: int | str | None = "auto", *, init: str | None = None, solver: str = "cd",
        beta_loss: str | float = "frobenius", tol: float = 1e-4, max_iter: int = 200, random_state: Seed = None,
        alpha_W: float = 0.0, alpha_H: float | str = "same", l1_ratio: float = 0.0, verbose: int = 0,
        shuffle: bool = False, backend: BackendName | None = None,
    ) -> None:  # fmt: skip
        super().__init__(
            n_components, init=init, solver=solver, beta_loss=beta_loss, tol=tol, max_iter=max_iter,
            random_state=random_state, alpha_W=alpha_W, alpha_H=alpha_H, l1_ratio=l1_ratio, verbose=verbose,
            shuffle=shuffle,
        )  # fmt: skip
        self.backend = backend

    def _problem(self, data: Data) -> NMFProblem:
        """X is over a unit, and each factor over its root."""
        (features, samples), loss = data.X.shape, LOSSES[self.beta_loss]
        alpha_H = self.alpha_W if self.alpha_H == "same" else self.alpha_H
        root, loss_unit = math.sqrt(data.unit), data.unit if loss == "frobenius" else 1.0

        def penalty(strength: float) -> Penalty:
            return Penalty(strength * self.l1_ratio / (root * loss_unit), strength * (1 - self.l1_ratio) / loss_unit)

        return NMFProblem(loss, self.tol, self.max_iter, (penalty(samples * alpha_H), penalty(features * self.alpha_W)))

    def _start(self, sides: Sides, k: int, seed: int) -> list[Array]:
        data = sides.data
        if self.init == "random" or not data.total:
            is_legacy_seed = seed < 2**32
            return starts.at_random(
                data, k, check_random_state(seed) if is_legacy_seed else np.random.default_rng(seed)
            )
        if self.init is None:
            return starts.from_anchors(sides.for_a_start(), k, LOSSES[self.beta_loss], seed)
        return starts.from_svd(data, k, self.init, seed)

    def _given_factors(self, X: Any, W: Any, H: Any, *, update_H: bool) -> tuple[int, list[np.ndarray]]:
        """The number of components, and H's transpose and W as far as they are to be used."""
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

    def _solve(self, X: Any, W: Any, H: Any, *, update_H: bool) -> tuple[Array, Floats, int, float]:
        """W, H, the sweeps and the error. X has been validated."""
        if self.beta_loss not in LOSSES:
            return self._by_scikit_learn(X, W, H, update_H=update_H)
        k, given = self._given_factors(X, W, H, update_H=update_H)
        if given and not given[ROWS].any():  # a strong penalty has left nothing
            return weights_times(X, given[ROWS].astype(X.dtype), self.backend), given[ROWS].T, 1, math.nan
        seed = seed_from(self.random_state) if update_H else 0

        def fit(data: Data) -> tuple[Array, Floats, FactorPair, float]:
            problem, sides, root = self._problem(data), Sides(data, self.tol), math.sqrt(data.unit)
            own = [factor / root for factor in given]
            if update_H:
                start = starts.from_given(data, *own) if own else self._start(sides, k, seed)
                found, loss = factorised(sides, problem, start)
            else:
                found, loss = best_weights(sides, problem, data.X.collect(np.ascontiguousarray(own[ROWS])))
            weights = as_result(data.X, evaluated(np.multiply, found.factors[COLUMNS], root, dtype=np.float64))
            components = np.ascontiguousarray(to_host(found.factors[ROWS]).T.astype(np.float64) * root, data.X.dtype)
            error = math.sqrt(2 * loss) * (data.unit if problem.loss == "frobenius" else root)
            return weights, components, found._replace(factors=[]), error

        kind_of_loss = LOSSES[self.beta_loss]
        weights, components, found, error = run_on_samples(fit, X, self.backend, k, kind_of_loss, fits=int(update_H))
        if not found.converged and self.tol > 0:
            warn_of_limit(self.max_iter)
        if self.verbose:
            print(f"{'Converged' if found.converged else 'Stopped'} at iteration {found.sweeps}, error: {error:g}")
        return weights, components, found.sweeps, error

    def _by_scikit_learn(self, X: Any, W: Any, H: Any, *, update_H: bool) -> tuple[Array, Floats, int, float]:
        X = for_scikit_learn(X, f"beta_loss={self.beta_loss!r}")
        options = {name: value for name, value in self.get_params().items() if name != "backend"} | {"solver": "mu"}
        W, H = (None if factor is None else np.array(factor, X.dtype) for factor in (W, H))  # it would overwrite them
        if not update_H:
            W, H, sweeps = _peer_factorization(X, W, H, update_H=False, **options)
            return W, H, sweeps, math.nan
        peer = _Peer(**options).set_output(transform="default")
        return peer.fit_transform(X, W=W, H=H), peer.components_, peer.n_iter_, peer.reconstruction_err_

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
        self._check_options()
        found = self._solve(validated(self, X, reset=True), W, H, update_H=True)
        weights, self.components_, self.n_iter_, self.reconstruction_err_ = found
        self.n_components_ = self._n_components = len(self.components_)
        return weights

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
        """The nonnegative weights with which the components fit each sample best.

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
        return self._solve(validated(self, X, reset=False), None, self.components_, update_H=False)[0]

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
        tags.input_tags.sparse = True
        return tags


def non_negative_factorization(
    X: MatrixLike, W: Any = None, H: Any = None, n_components: int | str | None = "auto", *, init: str | None = None,
    update_H: bool = True, solver: str = "cd", beta_loss: str | float = "frobenius", tol: float = 1e-4,
    max_iter: int = 200, alpha_W: float = 0.0, alpha_H: float | str = "same", l1_ratio: float = 0.0,
    random_state: Seed = None, verbose: int = 0, shuffle: bool = False, backend: BackendName | None = None,
) -> tuple[Array, Floats, int]:  # fmt: skip
    """A drop-in for `sklearn.decomposition.non_negative_factorization`: ``X ≈ W @ H``.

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

    Returns
    -------
    W : array of shape (n_samples, n_components)
        The weights, where X lives.
    H : ndarray of shape (n_components, n_features)
        The components.
    n_iter : int
        The sweeps.
    """
    model = NMF(
        n_components, init=init, solver=solver, beta_loss=beta_loss, tol=tol, max_iter=max_iter,
        random_state=random_state, alpha_W=alpha_W, alpha_H=alpha_H, l1_ratio=l1_ratio, verbose=verbose,
        shuffle=shuffle, backend=backend,
    )  # fmt: skip
    model._check_options()
    return model._solve(validated(model, X, reset=True), W, H, update_H=check_flag("update_H", update_H))[:3]
