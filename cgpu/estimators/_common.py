"""What the estimators share: scikit-learn's conventions for input and for `random_state`."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, validate_data

from .._arguments import resolve_seed
from .._passes import Passes
from ..backends._inputs import as_matrix, is_on_device
from ..backends._matrix import Array


def seed_from(random_state: Any) -> int:
    """An int is cgpu's seed itself. None draws from NumPy's global state, as everywhere in scikit-learn."""
    return resolve_seed(check_random_state(None) if random_state is None else random_state)


def weights_times(X: Any, matrix: np.ndarray, backend: str | None) -> Array:
    """`X @ matrix` where X lives, for `inverse_transform`."""
    passes = Passes(X if is_on_device(X) else check_array(X, accept_sparse=True), backend)
    if passes.shape[1] != len(matrix):
        raise ValueError(
            f"X has {passes.shape[1]} columns, but there are {len(matrix)} components; pass transformed data"
        )
    return passes.beside(passes.times(matrix))


def validated(estimator: Any, X: Any, reset: bool) -> Any:
    """X as cgpu takes it, with `n_features_in_` set or checked. Device arrays stay where they are."""
    if not is_on_device(X):
        # After `fit` a product always follows, and reveals NaN without a pass of its own.
        formats = ["csr", "csc", "coo"]
        return validate_data(
            estimator, X, reset=reset, accept_sparse=formats, dtype="numeric", ensure_all_finite=reset
        )
    matrix, vector = as_matrix(X)
    if vector or matrix.dtype.kind == "c" or 0 in matrix.shape:
        raise ValueError(
            f"X must be a real matrix with samples as rows, not {matrix.dtype} of shape {X.shape}"
        )
    validate_data(estimator, np.broadcast_to(0.0, matrix.shape), reset=reset, skip_check_array=True)
    return matrix
