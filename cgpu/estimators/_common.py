"""What the estimators share: scikit-learn's conventions for input and for `random_state`."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import validate_parameter_constraints
from sklearn.utils.validation import check_array, validate_data

from cgpu._base.arguments import resolve_seed
from cgpu._base.chunked import Chunked
from cgpu._base.exports import Exported
from cgpu._base.matrix import Matrix
from cgpu._base.optional import is_instance
from cgpu._base.types import Array, BackendName
from cgpu._inputs import as_matrix, feature_table, names_of
from cgpu._inputs.common import contents
from cgpu._operators import Sketch
from cgpu._passes import Effort, as_result, home_of
from cgpu._passes.products import times

Transformer = TypeVar("Transformer", bound=type)
Method = TypeVar("Method", bound=Callable[..., Any])


class Estimator(BaseEstimator, Exported):
    # A subclass that was written for scikit-learn's class may set only scikit-learn's parameters.
    backend: BackendName | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the estimator.

        One that an earlier release pickled gains the defaults of the parameters added since.
        """
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
        super().__setstate__(defaults | state)

    def _check_options(self) -> None:
        """Hold a drop-in's options to its parent's rules. cgpu's own seeds, which it checks itself, may be wider."""
        options = {name: value for name, value in self.get_params().items() if name != "random_state"}
        validate_parameter_constraints(self._parameter_constraints, options, type(self).__name__)


def all_or_nothing(fit: Method) -> Method:
    """Decorate a method that fits, so that a failure or an interruption leaves the estimator as it was."""

    @functools.wraps(fit)
    def guarded(self: Any, *arguments: Any, **options: Any) -> Any:
        before = vars(self).copy()
        try:
            return fit(self, *arguments, **options)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    return cast(Method, guarded)


def seed_from(random_state: Any) -> int:
    """Convert `random_state` to a seed.

    An int is cgpu's seed itself. None draws from NumPy's global state, as everywhere in scikit-learn.
    """
    return resolve_seed(check_random_state(None) if random_state is None else random_state)


def samples(X: Any) -> Matrix | Chunked:
    """Return X as `cgpu.sketch` takes it, refused in scikit-learn's words if it is a vector, complex or empty."""
    matrix, vector = as_matrix(X)
    if vector or matrix.dtype.kind == "c" or 0 in matrix.shape:
        shape = matrix.shape[:1] if vector else matrix.shape
        check_array(np.broadcast_to(np.zeros((), matrix.dtype), shape), ensure_all_finite=False)
    return matrix


def check_same_names(fitted: np.ndarray, given: np.ndarray, source: str = "the estimator's feature_names_in_") -> None:
    if np.array_equal(fitted, given):
        return
    unseen, missing = sorted(set(given) - set(fitted)), sorted(set(fitted) - set(given))
    if unseen or missing:
        detail = f"X has {len(unseen)} that were not, {unseen[:5]}, and lacks {len(missing)}, {missing[:5]}"
    else:
        detail = "Feature names must be in the same order as they were in fit"
    raise ValueError(
        f"The feature names should match those that were passed during fit. {detail}; select X's columns by {source}"
    )


def _column_names(X: Any, count: int) -> np.ndarray | None:
    """Return the names that X has for its features, if it is not a data frame."""
    names = names_of(X)
    if names and names.columns is not None and len(names.columns) == count:
        return np.array([str(name) for name in np.asarray(names.columns, object)], object)
    return None


def feature_names(X: Any) -> np.ndarray | None:
    """Return the names that `validated` would record for X."""
    validated(recorder := Estimator(), X, reset=True)
    return getattr(recorder, "feature_names_in_", None)


def validated(estimator: Any, X: Any, reset: bool) -> Matrix | Chunked:
    """Return `samples(X)`, with the number and the names of its features recorded or checked."""
    matrix, has_names = samples(X), hasattr(estimator, "feature_names_in_")
    is_plain = type(X) is np.ndarray or sp.issparse(X)
    if is_plain and not (reset or has_names) and getattr(estimator, "n_features_in_", None) == matrix.shape[1]:
        return matrix  # scikit-learn's checks would take most of the time for one sample
    columns = _column_names(X, matrix.shape[1])
    if columns is not None and not reset and has_names:
        check_same_names(estimator.feature_names_in_, columns)
        return matrix
    table = None if names_of(X) else feature_table(X)
    validate_data(estimator, sp.coo_array(matrix.shape) if table is None else table, reset=reset, skip_check_array=True)
    if columns is not None and reset:
        estimator.feature_names_in_ = columns
    return matrix


def keeping_row_names(transformer: Transformer) -> Transformer:
    """Give the data frames of `set_output` X's row names. scikit-learn does that only if X is a data frame too."""

    def with_index(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def indexed(self: Any, X: Any, *arguments: Any, **options: Any) -> Any:
            result = method(self, X, *arguments, **options)
            names = names_of(X) if is_instance(result, "pandas", "DataFrame") else None
            if names and (rows := names.rows()) is not None:
                result.index = rows
            return result

        return indexed

    for name in ("transform", "fit_transform"):
        setattr(transformer, name, with_index(getattr(transformer, name)))
    return transformer


def in_one_product(vectors: int) -> Callable[[int, int], Effort]:
    """Describe the effort of one product. A product counts as small for a tenth as long as a fit does."""
    return lambda n, d: Effort(10 * vectors)


def weights_times(X: Any, matrix: np.ndarray, backend: BackendName | None, offset: np.ndarray | None = None) -> Array:
    """Compute `X @ matrix + offset` where X lives, for `inverse_transform`. As in scikit-learn, X may be one vector."""
    weights, is_vector = as_matrix(X)
    with home_of(samples(weights.T if is_vector else weights), backend, effort=in_one_product(matrix.shape[1])) as home:
        if home.shape[1] != len(matrix):
            raise ValueError(
                f"X has {home.shape[1]} columns, but there are {len(matrix)} components; pass transformed data"
            )
        product = as_result(home, times(home, matrix, "lazy"))
        product = product if offset is None else product + as_result(home, offset)
        return product[0] if is_vector else product


def fitted_rows(estimator: Any, name: str, X: Matrix | Chunked) -> np.ndarray:
    """Return a fitted matrix with a column for each of X's features, as it stands now. It is not copied."""
    rows = getattr(estimator, name)
    rows = np.atleast_2d(rows.toarray() if sp.issparse(rows) else np.asarray(rows))
    if rows.shape[1] != X.shape[1]:
        raise ValueError(f"X has {X.shape[1]} features, but {name} has {rows.shape[1]}; they must agree")
    return rows if rows.dtype in (np.float32, np.float64) else rows.astype(np.float64)


def projected(T: Sketch, X: Matrix | Chunked, backend: BackendName | None) -> Array:
    """Compute `X @ T.T` as one array."""
    return T.apply(contents(X, "X").matrix, axis=1, backend=backend)
