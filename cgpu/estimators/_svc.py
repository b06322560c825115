from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, Self, TypeVar

from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from cgpu._base.arguments import check_count, check_flag, check_positive
from cgpu._base.chunked import Chunked
from cgpu._base.matrix import Matrix, to_host
from cgpu._base.types import BackendName, Floats, Kind, MatrixLike, Seed
from cgpu._operators.safe import operator_for
from cgpu._svm.exact import MOST_NEWTON_STEPS
from cgpu._svm.host import SolverName, train_projected
from cgpu._svm.hyperplanes import Hyperplanes

from ._common import all_or_nothing, projected, seed_from, validated
from ._labels import checked_labels, weighted_classes
from ._linear import BaseLinearSVC

Label = TypeVar("Label")


class SketchedSVC(ClassifierMixin, BaseLinearSVC):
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
        A factor of C for each class. Unless refined, a class of weight zero has the intercept −∞.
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
    normals_ : ndarray of shape (1 or n_classes, n_components), or with n_features columns if refined
        The normals in the space where it was trained. Predictions use them as they stand.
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

    score = BaseLinearSVC.score  # it takes labels from a GPU, unlike the mixin's

    @all_or_nothing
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
        y, X = checked_labels(self, y), validated(self, X, reset=True)
        weighted = weighted_classes(X.shape[0], y, sample_weight, self.class_weight)
        size, seed = check_count("n_components", self.n_components), seed_from(self.random_state)
        self.operator_ = operator_for(self.kind, size, X.shape[1], self.buckets, self.nonzeros, seed)
        if check_flag("refine", self.refine):
            limits = (
                check_positive("C", self.C),
                check_positive("tol", self.tol),
                check_count("max_iter", self.max_iter),
            )
            trained = self._trained_exactly(X, weighted, *limits, seed, rank=size)
        else:
            Z, count = to_host(projected(self.operator_, X, self.backend)), len(weighted.classes)
            trained = train_projected(
                Z, self.operator_, weighted.labels, count, weighted.weights, self.C, self.solver, self.tol
            )
        self.classes_, self.solver_, self.n_iter_ = weighted.classes, trained.solver, trained.iterations
        self.normals_, self.intercept_ = trained.normals, trained.intercepts
        self.margin_ = float(trained.margins[0]) if len(self.classes_) == 2 else trained.margins
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases kept the normals in a private attribute."""
        super().__setstate__({"normals_" if name == "_normals" else name: value for name, value in state.items()})

    @property
    def coef_(self) -> Floats:
        """The normals, one for two classes and else one for each class, with an entry for each feature.

        Unless refined, the adjoint lifts `normals_` back on each access. The scores are ``X @ coef_.T + intercept_``.
        """
        check_is_fitted(self)
        if self.solver_ == "newton":
            return self.normals_
        return self.operator_.T.apply(self.normals_, axis=1, backend=self.backend)

    def _scores(self, X: Matrix | Chunked) -> Floats:
        if self.solver_ == "newton":
            return super()._scores(X)
        trained = Hyperplanes(self.normals_, self.intercept_, self.solver_)
        return trained.scores(to_host(projected(self.operator_, X, self.backend)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
