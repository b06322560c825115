"""Cross-validates a linear SVM with or without a projection, timing each stage."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.model_selection import StratifiedKFold

from cgpu._base.chunked import Chunked
from cgpu._base.generator import word
from cgpu._base.types import BackendName
from cgpu._operators.safe import operator_for
from cgpu._passes import Home, home_of, run_algorithm

from .exact import MOST_NEWTON_STEPS, effort_for, train_exactly
from .host import train
from .hyperplanes import Hyperplanes, winners
from .problem import one_against_rest


@dataclass(frozen=True)
class Outcome:
    """Means over the folds. Each fold draws its own operator, and projects all the samples."""

    error: float
    margin: float
    projection_seconds: float
    total_seconds: float


def _without_empty_columns(X: Any) -> Any:
    """Drop the features that no sample has.

    The solvers keep a weight for every feature, which hashed features cannot afford.
    """
    used, columns = np.unique(X.indices, return_inverse=True)
    return sp.csr_array((X.data, columns, X.indptr), shape=(X.shape[0], max(1, len(used))))


def cross_validate(
    X: Any, y: np.ndarray, kind: str | None, m: int, C: float, folds: int, seed: int,
    backend: BackendName | None = None, buckets: int | None = None, nonzeros: int | None = None,
    rows: np.ndarray | None = None,
) -> Outcome:  # fmt: skip
    """Cross-validate one kind of SVM.

    `kind` names an operator, or is "refined", or None for scikit-learn's solver on X as it is.

    The folds depend on the seed alone. `rows` chooses among the samples of an X that is not in memory.
    """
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

    def refined(seen: np.ndarray, unseen: np.ndarray) -> tuple[Hyperplanes, np.ndarray]:
        places = np.arange(len(labels)) if rows is None else rows
        every_label, costs = np.zeros(X.shape[0], int), np.zeros(X.shape[0])
        every_label[places], costs[places[seen]] = labels, C

        def train_and_score(home: Home) -> tuple[Hyperplanes, np.ndarray]:
            trained = train_exactly(
                home, one_against_rest(every_label, len(classes), (costs, costs), 1e-3, MOST_NEWTON_STEPS, seed, rank=m)
            )
            return trained, trained.scores(home)[places[unseen]]

        return run_algorithm(
            train_and_score, home_of(X, backend, effort=partial(effort_for, int(labels.max()) + 1)), "SVM"
        )

    def run_fold(fold: int, seen: np.ndarray, unseen: np.ndarray) -> tuple[float, ...]:
        start = time.perf_counter()
        Z = projected(kind, word(seed, fold)) if kind and is_projected else X
        sketched = time.perf_counter()
        if kind == "refined":
            trained, scores = refined(seen, unseen)
        else:
            trained = train(Z[seen], labels[seen], np.ones(len(seen)), C)
            scores = trained.scores(Z[unseen])
        error = np.mean(winners(scores) != labels[unseen])
        return error, trained.margins.mean(), sketched - start, time.perf_counter() - start

    splits = list(StratifiedKFold(folds, shuffle=True, random_state=seed % 2**32).split(labels, labels))
    is_projected = kind not in (None, "refined")
    if sp.issparse(X) and not is_projected:
        X = _without_empty_columns(X)
    if kind and not isinstance(X, Chunked):  # the first time, these compile
        projected(kind, seed) if is_projected else refined(*splits[0])
    return Outcome(*np.mean([run_fold(fold, *split) for fold, split in enumerate(splits)], axis=0).tolist())
