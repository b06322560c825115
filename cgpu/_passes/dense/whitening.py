"""One round of orthogonalising tall columns through their Gram matrix.

It needs only matrix products where the columns are, and is several times faster than Householder's method. A
round divides the condition number by up to 1/√(1000·roundoff), and keeps each column's range to its own rounding.
"""

from __future__ import annotations

import numpy as np

ROUNDS_TO_ROUNDING = 4  # what is still weak after this many is smaller than the columns' own rounding


class Whitening:
    def __init__(self, gram: np.ndarray) -> None:
        sizes = np.sqrt(np.diagonal(gram).astype(np.float64))
        scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        eigenvalues, directions = np.linalg.eigh(gram * scales * scales[:, None])
        floor = 1000 * np.finfo(gram.dtype).eps * max(eigenvalues[-1], 1)
        roots = np.sqrt(np.maximum(eigenvalues, floor))
        self.condition = max(eigenvalues[-1], 1) / max(eigenvalues[0], floor)
        self.weak, self.is_last = eigenvalues <= floor, eigenvalues[0] > 0.1 * eigenvalues[-1]
        self.forward = directions / roots * scales[:, None]
        """Takes the columns nearer to orthonormal; all the way if this round `is_last`."""
        self.backward = (directions * roots * sizes[:, None]).T
        self.factor = (directions * np.sqrt(np.maximum(eigenvalues, 0)) * sizes[:, None]).T
        """Has the same Gram matrix as the columns."""


def exact_scales(largest: np.ndarray) -> np.ndarray:
    """Return powers of two that bring those sizes near 1, and that their dtype can hold."""
    limit = np.finfo(largest.dtype).maxexp - 2
    return np.ldexp(np.ones_like(largest), np.clip(-np.frexp(largest)[1], -limit, limit))
