from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Literal, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from cgpu._base.arguments import check_count, check_flag, check_positive
from cgpu._base.chunked import Chunked
from cgpu._base.configuration import CONFIGURED
from cgpu._base.matrix import Matrix, to_host
from cgpu._base.progress import Progress
from cgpu._base.types import BackendName, Floats, HostArray, Kind, MatrixLike, Seed
from cgpu._operators.safe import operator_for
from cgpu._passes import home_of, run_algorithm
from cgpu._svm.exact import MOST_NEWTON_STEPS, effort_for, train_exactly
from cgpu._svm.host import SolverName, train
from cgpu._svm.hyperplanes import Hyperplanes, winners

from ._common import Estimator, in_one_product, projected, seed_from, validated
from ._labels import checked_labels, scored_labels, weighted_classes

Label = TypeVar("Label")


class SketchedSVC(ClassifierMixin, Estimator):
    """A linear SVM trained on projected data, or with `refine` on all of it, one class against the rest.

    X on a GPU is projected, or refined, there. All results are on the host.

    Parameters
    ----------
    n_components : int
        The number of features after projection.
    C : float
        The penalty on margin violations.
    solver : {"auto", "libsvm", "liblinear"}
        "auto" takes LIBSVM (hinge loss) for up to 1000 samples, and else LIBLINEAR (squared hinge loss).
    tol : float
        The solver's tolerance.
    class_weight : dict or "balanced", optional
        A factor of C for each class.
    refine : bool
        Go on to the optimum of `sklearn.svm.LinearSVC`'s objective on X itself, to within `tol` / 10 of it. A
        sketch of at most `n_components` directions gives the start and the preconditioner, and `solver` has no
        effect. `kind`, `buckets` and `nonzeros` are still checked, and shape only `operator_`.
    max_iter : int
        The most Newton steps of the refinement. Stopping there warns.
    kind, buckets, nonzeros, backend, random_state : optional
        As for `CountGaussProjection`.

    Attributes
    ----------
    classes_ : ndarray
        The classes, in order.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        One for each row of `coef_`.
    margin_ : float, or ndarray of shape (n_classes,) for more than two classes
        1/‖w‖ in the space where it was trained.
    operator_ : CountGauss, CountSketch or Gaussian
        Of shape (n_components, n_features).
    solver_ : str
        The solver that ran, which is "newton" if refined.
    n_iter_ : int
        Its iterations.

    Examples
    --------
    >>> SketchedSVC(32, random_state=0).fit(np.eye(500)[:2], ["no", "yes"]).predict(np.eye(500)[:2]).tolist()
    ['no', 'yes']
    """

    def __init__(
        self, n_components: int = 256, *, C: float = 1.0, solver: SolverName = "auto", tol: float = 1e-3,
        class_weight: Mapping[Label, float] | Literal["balanced"] | None = None, refine: bool = False,
        max_iter: int = MOST_NEWTON_STEPS, kind: Kind = "countgauss", buckets: int | None = None,
        nonzeros: int | None = None, backend: BackendName | None = None, random_state: Seed = None,
    ) -> None:  # fmt: skip
        self.n_components = n_components
        self.C = C
        self.solver = solver
        self.tol = tol
        self.class_weight = class_weight
        self.refine = refine
        self.max_iter = max_iter
        self.kind = kind
        self.buckets = buckets
        self.nonzeros = nonzeros
        self.backend = backend
        self.random_state = random_state

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Train on the projected X or, with `refine`, on X itself.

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
        y = checked_labels(self, y)
        return self._fit(validated(self, X, reset=True), y, sample_weight)

    def _fit(self, X: Matrix | Chunked, y: HostArray, sample_weight: ArrayLike | None) -> Self:
        classes, labels, plain, weights = weighted_classes(X.shape[0], y, sample_weight, self.class_weight)
        used = labels >= 0
        size = check_count("n_components", self.n_components)
        seed = seed_from(self.random_state)
        self.operator_ = operator_for(self.kind, size, X.shape[1], self.buckets, self.nonzeros, seed)
        if check_flag("refine", self.refine):
            C, tol = check_positive("C", self.C), check_positive("tol", self.tol)
            options = C * weights, C * plain * used, tol, check_count("max_iter", self.max_iter), size, seed
            home = home_of(X, self.backend, effort=partial(effort_for, len(classes)))
            planes = run_algorithm(lambda home: train_exactly(home, labels, *options), home, "SVM")
        else:
            Z = to_host(projected(self.operator_, X, self.backend))
            # An operator that enlarges X maps it into a subspace, in which the same problem is solved sooner.
            basis = np.linalg.qr(self.operator_.toarray())[0] if 2 * X.shape[1] <= size < len(Z) // 4 else None
            Z = Z[used] if basis is None else Z[used] @ basis
            with Progress("SVM", CONFIGURED["progress"]) as progress:
                planes = train(Z, labels[used], weights[used], self.C, self.solver, self.tol, progress)
            planes = planes if basis is None else replace(planes, normals=planes.normals @ basis.T)
        self.classes_, self.solver_, self.n_iter_ = classes, planes.solver, planes.iterations
        self._normals, self.intercept_ = planes.normals, planes.intercepts
        self.margin_ = float(planes.margins[0]) if len(classes) == 2 else planes.margins
        return self

    @property
    def _planes(self) -> Hyperplanes:
        check_is_fitted(self)
        return Hyperplanes(self._normals, self.intercept_, self.solver_)

    @property
    def coef_(self) -> Floats:
        """The normals, one for two classes and else one for each class, with an entry for each feature.

        Unless refined, the adjoint lifts them back on each access. The scores are ``X @ coef_.T + intercept_``.
        """
        normals = self._planes.normals
        return normals if self.solver_ == "newton" else self.operator_.T.apply(normals, axis=1, backend=self.backend)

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
        planes, X = self._planes, validated(self, X, reset=False)
        if planes.solver != "newton":
            return planes.scores(to_host(projected(self.operator_, X, self.backend)))
        with home_of(X, self.backend, effort=in_one_product(len(planes.normals))) as home:
            return planes.scores(home)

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
        return self.classes_[labels]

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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
