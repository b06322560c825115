from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_consistent_length, column_or_1d, compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from .._arguments import check_count
from .._operators import make_operator
from ..backends._inputs import as_matrix, is_on_device
from ..backends._matrix import to_host
from ._common import seed_from, validated
from ._linear_svm import Hyperplanes, train


def _on_host(vector: Any) -> Any:
    return to_host(as_matrix(vector)[0].values)[:, 0] if is_on_device(vector) else vector


class SketchedSVC(ClassifierMixin, BaseEstimator):
    """A linear SVM trained on projected data, one class against the rest.

    X on a GPU is projected there. Training, and all results, are on the host.

    Parameters
    ----------
    n_components : int
    C : float
        The penalty on margin violations.
    solver : {"auto", "libsvm", "liblinear"}
        "auto" takes LIBSVM (hinge loss) for up to 1000 samples, and else LIBLINEAR (squared hinge loss).
    tol : float
    class_weight : dict or "balanced", optional
    kind, buckets, backend, random_state
        As for `CountGaussProjection`.

    Attributes
    ----------
    classes_ : ndarray
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        Lifted back by the adjoint on each access: ``decision_function(X) == X @ coef_.T + intercept_``.
    intercept_ : ndarray of shape (1,) or (n_classes,)
    margin_ : float, or ndarray of shape (n_classes,) for more than two classes
        1/‖w‖ in the projected space.
    operator_ : the (n_components, n_features) operator
    solver_ : str

    Examples
    --------
    >>> SketchedSVC(32, random_state=0).fit(np.eye(500)[:2], ["no", "yes"]).predict(np.eye(500)[:2]).tolist()
    ['no', 'yes']
    """

    def __init__(
        self,
        n_components: int = 256,
        *,
        C: float = 1.0,
        solver: str = "auto",
        tol: float = 1e-3,
        class_weight: Any = None,
        kind: str = "countgauss",
        buckets: int | None = None,
        backend: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.C = C
        self.solver = solver
        self.tol = tol
        self.class_weight = class_weight
        self.kind = kind
        self.buckets = buckets
        self.backend = backend
        self.random_state = random_state

    def _project(self, X: Any) -> np.ndarray:
        return to_host(self.operator_.apply(X, axis=1, backend=self.backend))

    def _weights(self, y: np.ndarray, sample_weight: Any) -> np.ndarray:
        weights = (
            np.ones(len(y)) if sample_weight is None else np.asarray(_on_host(sample_weight), np.float64)
        )
        if weights.shape not in ((), y.shape) or not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError(
                f"sample_weight must be {len(y)} finite numbers, none negative; it has shape {weights.shape}"
            )
        if not weights.any():
            raise ValueError("every sample weight is zero; at least two classes need a weight")
        weights = np.broadcast_to(weights, y.shape)
        classes, labels = np.unique(y, return_inverse=True)
        if self.class_weight != "balanced":
            return weights * compute_class_weight(self.class_weight, classes=classes, y=y)[labels]
        totals = np.bincount(labels, weights)
        return weights * weights.sum() / (np.count_nonzero(totals) * np.where(totals, totals, 1))[labels]

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Project X, and train on the result."""
        if y is None:
            raise ValueError("SketchedSVC requires y to be passed, but the target y is None")
        X, y = validated(self, X, reset=True), column_or_1d(_on_host(y), warn=True)
        check_consistent_length(np.empty(X.shape[0], bool), y)
        check_classification_targets(y)
        weights = self._weights(y, sample_weight)
        used = weights > 0
        classes, labels = np.unique(y[used], return_inverse=True)
        if len(classes) < 2:
            raise ValueError(
                f"y has {len(classes)} class with a positive weight; an SVM needs two or more classes"
            )
        size = check_count("n_components", self.n_components)
        self.operator_ = make_operator(
            self.kind, size, X.shape[1], self.buckets, seed_from(self.random_state)
        )
        planes = train(self._project(X)[used], labels, weights[used], self.C, self.solver, self.tol)
        self.classes_, self.solver_ = classes, planes.solver
        self._normals, self.intercept_ = planes.normals, planes.intercepts
        self.margin_ = float(planes.margins[0]) if len(classes) == 2 else planes.margins
        return self

    @property
    def _planes(self) -> Hyperplanes:
        check_is_fitted(self)
        return Hyperplanes(self._normals, self.intercept_, self.solver_)

    @property
    def coef_(self) -> np.ndarray:
        normals = self._planes.normals
        return self.operator_.T.apply(normals, axis=1, backend=self.backend)

    def decision_function(self, X: Any) -> np.ndarray:
        """Scores, of shape (n_samples,) for two classes, and else (n_samples, n_classes)."""
        return self._planes.scores(self._project(validated(self, X, reset=False)))

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score."""
        labels = self._planes.classify(self._project(validated(self, X, reset=False)))
        return self.classes_[labels]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
