"""What every solver of the linear SVM gives: one hyperplane for two classes, and else one for each class."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cgpu._passes import Home
from cgpu._passes.products import times
from cgpu.linalg._accuracy import norms


@dataclass(frozen=True)
class Hyperplanes:
    normals: np.ndarray
    intercepts: np.ndarray
    solver: str
    iterations: int = 0

    @property
    def margins(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 / norms(self.normals.T)

    def scores(self, X: Any) -> np.ndarray:
        products = times(X, self.normals.T, "host", precise=True) if isinstance(X, Home) else X @ self.normals.T
        scores = products + self.intercepts
        return scores[:, 0] if len(self.normals) == 1 else scores


def winners(scores: np.ndarray) -> np.ndarray:
    return (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)
