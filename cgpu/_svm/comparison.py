"""Cross-validates a linear SVM with or without a projection, timing each stage."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.model_selection import StratifiedKFold

from .._base.chunked import Chunked
from .._base.generator import word
from .._operators.safe import operator_for
from .linear import train


@dataclass(frozen=True)
class Outcome:
    """Means over the folds. Each fold draws its own operator, and projects all the samples."""

    error: float
    margin: float
    projection_seconds: float
    total_seconds: float


def _without_empty_columns(X: Any) -> Any:
    """The solvers keep a weight for every feature, which hashed features cannot afford."""
    used, columns = np.unique(X.indices, return_inverse=True)
    return sp.csr_array((X.data, columns, X.indptr), shape=(X.shape[0], max(1, len(used))))


def cross_validate(
    X: Any, y: np.ndarray, kind: str | None, m: int, C: float, folds: int, seed: int, backend: str | None = None,
    buckets: int | None = None, nonzeros: int | None = None, rows: np.ndarray | None = None,
) -> Outcome:  # fmt: skip
    """`kind=None` trains on X as it is. The folds depend on the seed alone. `rows` chooses among projected samples."""
    classes, labels, counts = np.unique(y, return_inverse=True, return_counts=True)
    if len(classes) < 2 or counts.min() < 2 or counts.max() < folds:
        raise ValueError(
            f"{folds} folds need two or more classes of two or more samples, and one of {folds}, but the class sizes "
            f"are {counts.tolist()[:20]}; check the labels, choose some with --classes, or lower --folds"
        )
    X = sp.csr_array(X) if sp.issparse(X) else X
    if not (kind or sp.issparse(X)) and 4 * np.count_nonzero(X) < X.size:
        X = sp.csr_array(X.astype(np.float64))  # the solvers are far quicker on it, which is only fair

    def projected(kind: str, seed: int) -> np.ndarray:
        Z = operator_for(kind, m, X.shape[1], buckets, nonzeros, seed).apply(X, 1, backend)
        return Z if rows is None else Z[rows]

    if kind and not isinstance(X, Chunked):
        projected(kind, seed)  # compiles, the first time
    elif sp.issparse(X):
        X = _without_empty_columns(X)
    outcomes = []
    for fold, (seen, unseen) in enumerate(
        StratifiedKFold(folds, shuffle=True, random_state=seed % 2**32).split(labels, labels)
    ):
        start = time.perf_counter()
        Z = projected(kind, word(seed, fold)) if kind else X
        sketched = time.perf_counter()
        planes = train(Z[seen], labels[seen], np.ones(len(seen)), C)
        trained = time.perf_counter()
        outcomes.append(
            (
                np.mean(planes.classify(Z[unseen]) != labels[unseen]),
                planes.margins.mean(),
                sketched - start,
                trained - start,
            )
        )
    return Outcome(*np.mean(outcomes, axis=0).tolist())
