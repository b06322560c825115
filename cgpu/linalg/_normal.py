"""The Gram matrix of a tall A as a stand-in for it: exact, where A's condition number leaves room to square it."""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import Dense
from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.quadratic import gram_matrix
from cgpu._passes.statistics import moments, stored_entries

from . import _embedding
from ._embedding import Preconditioner

_WORST_CONDITION = 3e6  # with the columns scaled alike; each refinement still gains two digits
_MOST_DENSE_COLUMNS = 1024  # beyond this, the Gram matrix costs more than a sketch and all its steps
_FEW_ROWS_PER_COLUMN = 32  # unless the sketch would hardly be shorter than A
_LONGEST_SPARSE_ROWS = 100
_SAMPLED_ROWS_PER_COLUMN = 4
_SMALLEST_SQUARE = float(np.finfo(np.float64).tiny) ** 0.8


def _is_cheap(A: Home) -> bool:
    n, d = A.shape
    if n * d * d < _embedding._WORTH_SKETCHING:
        return False
    if d <= _MOST_DENSE_COLUMNS or n <= _FEW_ROWS_PER_COLUMN * d:
        return True
    return A.sparse and stored_entries(A) <= _LONGEST_SPARSE_ROWS * n


def _sample_is_hopeless(A: Home) -> bool:
    """Tell whether the columns that some evenly spaced rows touch are nearly dependent there. It takes no pass."""
    n, d = A.shape
    step = n // (_SAMPLED_ROWS_PER_COLUMN * d)
    if step < 8 or A.passes_are_costly or not isinstance(A.matrix, Dense):
        return False
    gram = gram_matrix(A.sibling(A.matrix[::step], A.setting), precise=True)
    factor = _cholesky(gram, np.diagonal(gram) != 0)
    if factor is None:
        return True
    used = factor.any(axis=0)
    return bool((_WORST_CONDITION * np.diagonal(factor)[used] < np.sqrt(np.diagonal(gram)[used])).any())


def _cholesky(gram: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    if not (np.isfinite(gram).all() and (np.diagonal(gram)[used] > _SMALLEST_SQUARE).all()):
        return None
    try:
        return np.linalg.cholesky(gram + np.diag(~used)).T * used
    except np.linalg.LinAlgError:
        return None


def normal_equations(A: Home, b: Array | None, ridge: float = 0.0) -> tuple[Preconditioner, np.ndarray] | None:
    """Return the preconditioner that makes A orthonormal, and `A.T @ b`; or None, if a sketch is cheaper or safer."""
    d = A.shape[1]
    if not _is_cheap(A) or (not ridge and _sample_is_hopeless(A)):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        products = gram_matrix(A, b, precise=True)
    gram = products[:, :d] + ridge * np.eye(d)
    used = np.diagonal(gram) != 0
    if not used.all():  # those columns may be empty, or too small to square
        used |= moments(A).absolute_sums > 0
    if not used.any() or (R := _cholesky(gram, used)) is None:
        return None
    P = Preconditioner(R, A.dtype)
    return (P, products[:, d:]) if P.rank == used.sum() and P.condition <= _WORST_CONDITION else None
