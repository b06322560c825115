"""The one-against-rest linear SVM on all of X, by passes over it in its home."""

from __future__ import annotations

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from cgpu._base.faults import warn
from cgpu._passes import Effort, Home

from .hyperplanes import Hyperplanes
from .newton import minimise

MOST_NEWTON_STEPS = 200


def effort_for(classes: int, n: int, d: int) -> Effort:
    return Effort(250 * (1 if classes == 2 else classes))


def train_exactly(
    X: Home,
    labels: np.ndarray,
    own: np.ndarray,
    rest: np.ndarray,
    tol: float,
    max_iter: int,
    rank: int,
    seed: int,
) -> Hyperplanes:
    """A sample costs `own` in its class's problem, and `rest` in the others. With two classes both are its own."""
    last, narrow = int(labels.max()), labels.astype(np.min_scalar_type(-1 - labels.max()))
    is_member = X.collect(narrow)[:, None] == X.collect(np.array([1]) if last == 1 else np.arange(last + 1))
    own, rest = (X.collect(each[:, None] if np.ptp(each) else each[:1, None]) for each in (own, rest))
    costs = np.where(is_member | (last == 1), own, rest)
    optimum = minimise(X, np.where(is_member, 1.0, -1.0), costs, tol / 10, max_iter, rank, seed)
    if not optimum.converged:
        message = "training stalled short of the optimum; scale the features, or lower C"
        if optimum.iterations == max_iter:
            message = f"training stopped at max_iter={max_iter}, short of the optimum; raise it, or scale the features"
        warn(message, ConvergenceWarning)
    planes = optimum.planes.T
    return Hyperplanes(np.ascontiguousarray(planes[:, :-1]), planes[:, -1].copy(), "newton", max(1, optimum.iterations))
