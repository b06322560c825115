from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Self

from numpy.typing import ArrayLike
from sklearn.svm import LinearSVC as _Original

from cgpu._base.types import BackendName, HostArray, MatrixLike, Seed

from ._common import all_or_nothing, seed_from, validated
from ._fallback import fall_back
from ._labels import checked_labels, weighted_classes
from ._linear import BaseLinearSVC

_OWN_OPTIONS = {"penalty": "l2", "loss": "squared_hinge", "multi_class": "ovr"}


class LinearSVC(BaseLinearSVC, _Original):
    """A drop-in for `sklearn.svm.LinearSVC`: the exact linear SVM, for X wherever it lives.

    Parameters
    ----------
    penalty, loss : str
        Any but "l2" with "squared_hinge" goes to LIBLINEAR with a note, and needs X in the host's memory.
    dual : bool or "auto"
        It has an effect only with another penalty or loss.
    tol : float
        The objective ends within `tol` / 10 of its least, and within `tol` of what the features gain over a model
        that has only an intercept.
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

    def _by_liblinear(self, X: Any, y: HostArray, sample_weight: ArrayLike | None) -> Self:
        others = (f"{name}={getattr(self, name)!r}" for name, own in _OWN_OPTIONS.items() if getattr(self, name) != own)
        X, options = fall_back(self, _Original, X, " with ".join(others))
        original = _Original(**options).fit(X, y, sample_weight)
        self.classes_, self.n_iter_ = original.classes_, original.n_iter_
        self.coef_, self.intercept_ = original.coef_, original.intercept_
        return self

    @all_or_nothing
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
        y, matrix = checked_labels(self, y), validated(self, X, reset=True)
        if any(getattr(self, name) != own for name, own in _OWN_OPTIONS.items()):
            return self._by_liblinear(matrix, y, sample_weight)
        weighted = weighted_classes(matrix.shape[0], y, sample_weight, self.class_weight)
        bias, seed = float(self.intercept_scaling) if self.fit_intercept else 0.0, seed_from(self.random_state)
        fitted = self._trained_exactly(matrix, weighted, self.C, self.tol, self.max_iter, seed, bias=bias)
        self.classes_, self.coef_, self.n_iter_ = weighted.classes, fitted.normals, fitted.iterations
        self.intercept_ = fitted.intercepts if self.fit_intercept else 0.0
        if self.verbose:
            print(f"[cgpu] LinearSVC took {self.n_iter_} iterations")
        return self
