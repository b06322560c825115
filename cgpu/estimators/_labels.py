"""The classes and the weights of a classifier's samples."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from cgpu._inputs import as_host_vector, as_labels


class WeightedClasses(NamedTuple):
    classes: np.ndarray
    """Those that have a sample with a positive `sample_weight`. A class's own weight may be zero."""
    labels: np.ndarray
    """The place of each sample's class, or 0 if that is left out."""
    sample_weights: np.ndarray
    weights: np.ndarray
    """The samples' weights times their classes'."""


def _checked_weights(weights: Any, name: str, labels: Any) -> np.ndarray:
    """Return one finite weight, not negative, for each label. A single number serves for all."""
    is_single = np.isscalar(weights) or getattr(weights, "ndim", None) == 0
    weights = as_host_vector([weights] * len(labels) if is_single else weights, name)
    if len(weights) != len(labels):
        raise ValueError(f"{name} has {len(weights)} weights, but needs {len(labels)}; give one for each")
    if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
        raise ValueError(
            f"{name}[{labels[bad[0]]!r}] is {weights[bad[0]]}; every weight must be finite and not negative"
        )
    return weights


def _weights(y: np.ndarray, sample_weight: Any, class_weight: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples' own weights, and those times their classes' weights."""
    weights = np.ones(len(y))
    if sample_weight is not None:
        weights = _checked_weights(sample_weight, "sample_weight", range(len(y)))
    if not weights.any():
        raise ValueError("every sample weight is zero; at least two classes need a weight")
    classes, labels = np.unique(y, return_inverse=True)
    if isinstance(class_weight, dict):
        _checked_weights(list(class_weight.values()), "class_weight", list(class_weight))
    if class_weight != "balanced":
        return weights, weights * compute_class_weight(class_weight, classes=classes, y=y)[labels]
    totals = np.bincount(labels, weights)
    return weights, weights * weights.sum() / (np.count_nonzero(totals) * np.where(totals, totals, 1))[labels]


def checked_labels(estimator: object, y: Any) -> np.ndarray:
    if y is None:
        raise ValueError(f"{type(estimator).__name__} requires y to be passed, but the target y is None")
    return column_or_1d(as_labels(y, "y"), warn=True)


def scored_labels(y: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray | None]:
    y = as_labels(y, "y")
    return y, None if sample_weight is None else _checked_weights(sample_weight, "sample_weight", range(len(y)))


def weighted_classes(samples: int, y: np.ndarray, sample_weight: Any, class_weight: Any) -> WeightedClasses:
    check_consistent_length(np.empty(samples, bool), y)
    check_classification_targets(y)
    plain, weights = _weights(y, sample_weight, class_weight)
    used, labels = plain > 0, np.zeros(len(y), np.intp)
    classes, labels[used] = np.unique(y[used], return_inverse=True)
    if len(classes) < 2 or not weights.any():
        count = len(np.unique(labels[weights > 0]))
        raise ValueError(f"y has {count} class with a positive weight; an SVM needs two or more classes")
    return WeightedClasses(classes, labels, plain, weights)
