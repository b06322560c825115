"""The one-against-rest linear SVM on all of X, by passes over it in its home."""

from __future__ import annotations

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from cgpu._base.faults import warn
from cgpu._passes import Effort, Home
from cgpu._passes.dense.formulas import evaluated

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
    bias: float = 1.0,
) -> Hyperplanes:
    """A sample costs `own` in its class's problem, and `rest` in the others. With two classes both are its own.

    `bias` is the value of the feature whose weight makes the intercept.
    """
    last = int(labels.max())
    label_column, classes = X.collect(labels[:, None].astype(np.float32)), np.arange(last + 1.0)[last == 1 :]
    signs = evaluated(lambda label, each: np.where(label == each, 1.0, -1.0), label_column, classes, dtype=np.float64)
    own, rest = (
        X.collect(each[:, None] if np.ptp(each) else each[:1, None]) for each in (own, own if last == 1 else rest)
    )
    costs = evaluated(lambda signs, own, rest: np.where(signs > 0, own, rest), signs, own, rest)
    optimum = minimise(X, signs, costs, tol / 10, max_iter, rank, seed, bias)
    if not optimum.converged:
        message = "training stalled short of the optimum; scale the features, or lower C"
        if optimum.iterations == max_iter:
            message = f"training stopped at max_iter={max_iter}, short of the optimum; raise it, or scale the features"
        warn(message, ConvergenceWarning)
    planes = optimum.planes.T
    return Hyperplanes(np.ascontiguousarray(planes[:, :-1]), bias * planes[:, -1], "newton", max(1, optimum.iterations))
