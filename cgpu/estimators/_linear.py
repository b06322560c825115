"""What the two linear SVMs share: training on all of X, and all that follows from their scores."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from cgpu._base.chunked import Chunked
from cgpu._base.matrix import Matrix
from cgpu._base.types import Floats, HostArray, MatrixLike
from cgpu._passes import home_of, run_algorithm
from cgpu._svm.exact import effort_for, train_exactly
from cgpu._svm.hyperplanes import Hyperplanes, winners
from cgpu._svm.problem import one_against_rest

from ._common import Estimator, fitted_rows, in_one_product, validated
from ._labels import WeightedClasses, scored_labels


class BaseLinearSVC(Estimator):
    """A subclass supplies `fit`, and has scikit-learn's `ClassifierMixin` among its bases."""

    classes_: np.ndarray
    intercept_: Any

    def _trained_exactly(
        self,
        X: Matrix | Chunked,
        weighted: WeightedClasses,
        C: float,
        tol: float,
        max_iter: int,
        seed: int,
        **options: float,
    ) -> Hyperplanes:
        count, costs = len(weighted.classes), (C * weighted.weights, C * weighted.sample_weights)
        problem = one_against_rest(weighted.labels, count, costs, tol, max_iter, seed, **options)
        home = home_of(X, self.backend, effort=partial(effort_for, count))
        return run_algorithm(partial(train_exactly, problem=problem), home, "SVM")

    def _scores(self, X: Matrix | Chunked) -> Floats:
        normals = fitted_rows(self, "coef_", X)
        with home_of(X, self.backend, effort=in_one_product(len(normals))) as home:
            return Hyperplanes(normals, np.asarray(self.intercept_), "newton").scores(home)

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
        return self._scores(validated(self, X, reset=False))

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
        """Return the fraction of the samples that are classified correctly.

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
        return ClassifierMixin.score(self, X, *scored_labels(y, sample_weight))
