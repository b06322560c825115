"""Checks of every estimator and solver, against the numpy backend."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu import linalg
from cgpu._base.configuration import configure

from .check import Comparison, Target

_SAMPLES, _FEATURES, _RANK = 240, 30, 3
_TOLERANCES = {"float64": 1e-4, "float32": 5e-3}  # solvers stop at a tolerance, and magnify rounding errors
_FEW_ITERATIONS: dict[str, Any] = {"tol": 0, "max_iter": 6}


def _counts() -> tuple[np.ndarray, np.ndarray]:
    """Counts drawn from a few well separated topics, and each sample's main topic."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(_RANK, 0.2), _SAMPLES)
    topics = np.kron(np.diag(1.0 + np.arange(_RANK)), np.ones(_FEATURES // _RANK)) * rng.gamma(4, 2, _FEATURES)
    return rng.poisson(weights @ topics), weights.argmax(axis=1)


def _estimators() -> dict[str, Any]:
    from cgpu import estimators as own

    return {
        "CountGaussProjection": own.CountGaussProjection(4),
        "FourierFeatures": own.FourierFeatures(gamma="scale", n_components=4),
        "PCA": own.PCA(_RANK, scale=True, max_value=3),
        "SketchedPCA": own.SketchedPCA(_RANK, whiten=True),
        "TruncatedSVD": own.TruncatedSVD(_RANK),
        "NMF": own.NMF(_RANK, init="random", **_FEW_ITERATIONS),
        "NMF of counts": own.NMF(_RANK, init="random", beta_loss="kullback-leibler", **_FEW_ITERATIONS),
        "ConsensusNMF": own.ConsensusNMF(1, n_init=2, **_FEW_ITERATIONS),
        "SeparableNMF": own.SeparableNMF(_RANK, selection="spa"),
        "LinearSVC": own.LinearSVC(C=1e-3, tol=1e-9),
        "SketchedSVC": own.SketchedSVC(8, C=1e-3, solver="liblinear", tol=1e-9),
    }


def _fitted(estimator: Any, X: Any, y: np.ndarray) -> list[Any]:
    from sklearn.base import clone

    model = clone(estimator).set_params(random_state=0)
    if hasattr(model, "decision_function"):
        return [model.fit(X, y).decision_function(X)]
    return [model.fit_transform(X), model.transform(X)]


_SOLVERS: dict[str, Callable[[Any, np.ndarray], list[Any]]] = {
    "lstsq": lambda X, y: [linalg.lstsq(X, y.astype(X.dtype), seed=0).x],
    "leverage_scores": lambda X, y: [linalg.leverage_scores(X, seed=0)],
    "svd": lambda X, y: list(linalg.svd(X, _RANK, seed=0, iterations=2, oversampling=4)),
    "interpolative": lambda X, y: list(linalg.interpolative(X, _RANK, seed=0)),
}


def _on_target(function: Callable[[Any, np.ndarray], list[Any]], X: Any, y: np.ndarray, target: Target) -> list[Any]:
    with configure(backend=target.backend):
        return function(target.put(X), y)


def checks() -> Iterator[Comparison]:
    counts, y = _counts()
    functions = {name: functools.partial(_fitted, each) for name, each in _estimators().items()} | _SOLVERS
    for form, X in (("dense", counts.astype(np.float64)), ("CSR", sp.csr_array(counts.astype(np.float32)))):
        for name, function in functions.items():
            compute = functools.partial(_on_target, function, X, y)
            yield Comparison(f"{name}, {form}, {X.dtype}", compute, _TOLERANCES[X.dtype.name])
