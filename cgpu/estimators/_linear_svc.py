from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.svm import LinearSVC as _Peer
from sklearn.utils.validation import check_is_fitted

from cgpu._base.types import BackendName, Floats, HostArray, MatrixLike, Seed
from cgpu._passes import home_of, run_algorithm
from cgpu._svm.exact import effort_for, train_exactly
from cgpu._svm.hyperplanes import Hyperplanes, winners

from ._common import Estimator, for_scikit_learn, in_one_product, seed_from, validated
from ._labels import checked_labels, scored_labels, weighted_classes

_PRECONDITIONER_RANK = 256
_OWN_OPTIONS = {"penalty": "l2", "loss": "squared_hinge", "multi_class": "ovr"}


class LinearSVC(Estimator, _Peer):
    """A drop-in for `sklearn.svm.LinearSVC`: the exact linear SVM, for X wherever it lives.

    Parameters
    ----------
    penalty, loss : str
        Any but "l2" with "squared_hinge" goes to LIBLINEAR with a note, and needs X in the host's memory.
    dual : bool or "auto"
        It has a say only where LIBLINEAR runs.
    tol : float
        The objective ends within `tol` / 10 of its least.
    C : float
        The penalty on margin violations.
    multi_class : {"ovr", "crammer_singer"}
        The second goes to LIBLINEAR too.
    fit_intercept, intercept_scaling, class_weight : optional
        As in scikit-learn.
    verbose : int
        If it is not 0, a last line gives the iterations.
    random_state : int, RandomState, Generator or None
        An int is cgpu's seed. None draws one from NumPy's global state.
    max_iter : int
        The most epochs, or Newton steps. Stopping there warns.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.

    Attributes
    ----------
    coef_, intercept_, classes_ : ndarray
        As in scikit-learn, and on the host. Predictions use them as they stand, so they may be set.
    n_iter_ : int
        The epochs or steps taken.

    Examples
    --------
    >>> LinearSVC().fit([[-1], [1]], ["no", "yes"]).predict([[3]]).tolist()
    ['yes']
    """

    def __init__(
        self, penalty: str = "l2", loss: str = "squared_hinge", *, dual: bool | Literal["auto"] = "auto",
        tol: float = 1e-4, C: float = 1.0, multi_class: str = "ovr", fit_intercept: bool = True,
        intercept_scaling: float = 1, class_weight: Mapping[Any, float] | Literal["balanced"] | None = None,
        verbose: int = 0, random_state: Seed = None, max_iter: int = 1000, backend: BackendName | None = None,
    ) -> None:  # fmt: skip
        super().__init__(
            penalty, loss, dual=dual, tol=tol, C=C, multi_class=multi_class, fit_intercept=fit_intercept,
            intercept_scaling=intercept_scaling, class_weight=class_weight, verbose=verbose, random_state=random_state,
            max_iter=max_iter,
        )  # fmt: skip
        self.backend = backend

    def _by_liblinear(self, X: Any, y: HostArray, sample_weight: ArrayLike | None, seed: int) -> Self:
        others = (f"{name}={getattr(self, name)!r}" for name, own in _OWN_OPTIONS.items() if getattr(self, name) != own)
        options = {name: value for name, value in self.get_params().items() if name != "backend"}
        peer = _Peer(**options | {"random_state": seed % 2**32})
        peer.fit(for_scikit_learn(X, " with ".join(others)), y, sample_weight)
        self.classes_, self.n_iter_ = peer.classes_, peer.n_iter_
        self.coef_, self.intercept_ = peer.coef_, peer.intercept_
        return self

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train one class against the rest.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.
        y : array-like of shape (n_samples,)
            Their classes.
        sample_weight : array-like of shape (n_samples,), optional
            Their weights, which must not be negative.

        Returns
        -------
        self
            The fitted estimator.
        """
        self._check_options()
        y, matrix, seed = checked_labels(self, y), validated(self, X, reset=True), seed_from(self.random_state)
        if any(getattr(self, name) != own for name, own in _OWN_OPTIONS.items()):
            return self._by_liblinear(matrix, y, sample_weight, seed)
        classes, labels, plain, weights = weighted_classes(matrix.shape[0], y, sample_weight, self.class_weight)
        train = partial(
            train_exactly, labels=labels, own=self.C * weights, rest=self.C * plain * (labels >= 0), tol=self.tol,
            max_iter=self.max_iter, rank=_PRECONDITIONER_RANK, seed=seed,
            bias=float(self.intercept_scaling) if self.fit_intercept else 0.0,
        )  # fmt: skip
        planes = run_algorithm(train, home_of(matrix, self.backend, effort=partial(effort_for, len(classes))), "SVM")
        self.classes_, self.coef_, self.n_iter_ = classes, planes.normals, planes.iterations
        self.intercept_ = planes.intercepts if self.fit_intercept else 0.0
        if self.verbose:
            print(f"[cgpu] LinearSVC took {self.n_iter_} iterations")
        return self

    def decision_function(self, X: MatrixLike) -> Floats:
        """Score the samples against each hyperplane.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            One score for two classes, and else one for each class.
        """
        check_is_fitted(self)
        normals = np.atleast_2d(self.coef_.toarray() if sp.issparse(self.coef_) else np.asarray(self.coef_, float))
        matrix = validated(self, X, reset=False)
        if matrix.shape[1] != normals.shape[1]:
            raise ValueError(f"X has {matrix.shape[1]} features, but coef_ has {normals.shape[1]}; they must agree")
        with home_of(matrix, self.backend, effort=in_one_product(len(normals))) as home:
            return Hyperplanes(normals, np.asarray(self.intercept_), "newton").scores(home)

    def predict(self, X: MatrixLike) -> HostArray:
        """Classify the samples.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.

        Returns
        -------
        ndarray of shape (n_samples,)
            The class with the highest score.
        """
        labels = winners(self.decision_function(X))
        return np.asarray(self.classes_)[labels]

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The fraction of the samples that are classified correctly.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.
        y : array-like of shape (n_samples,)
            Their classes.
        sample_weight : array-like of shape (n_samples,), optional
            Their weights, which must not be negative.

        Returns
        -------
        float
            The accuracy, from 0 to 1.
        """
        return super().score(X, *scored_labels(y, sample_weight))
