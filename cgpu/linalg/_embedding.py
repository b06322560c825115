"""Small stand-ins for a tall A that nearly keep every ‖Ax‖, and the preconditioner that each one gives."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cgpu._base.generator import word
from cgpu._base.types import Array
from cgpu._operators import CountSketch, Gaussian
from cgpu._passes import Home, derived
from cgpu._passes.products import normal_residual, sketch
from cgpu._passes.triangular import triangular_factor

from ._accuracy import norms, rank_cutoff, rank_of

_LEAST_OVERSAMPLING = 4
_WORTH_SKETCHING = 2**23  # n·d²; a QR factorisation of less takes about a millisecond


def sketches(A: Home, rows: int, nonzeros: int, seed: int) -> Iterator[CountSketch | None]:
    """Ever safer operators to try, and lastly None, which stands for a direct QR factorisation."""
    n, d = A.shape
    rows = min(max(rows, _LEAST_OVERSAMPLING * d, 256), n // 4)
    pays = n * d * d >= _WORTH_SKETCHING and rows >= max(_LEAST_OVERSAMPLING * d, 64)
    for attempt in range(2 if pays else 0):
        yield CountSketch(min(rows << attempt, n // 2), n, 8 if attempt else nonzeros, word(seed, attempt))
    yield None


def reduce_system(A: Home, b: Array | None, S: CountSketch | None) -> np.ndarray:
    """Return the R of [SA, Sb], or of [A, b] itself. Sums in float32 would pass their own rounding off as rank."""
    if S is None:
        return triangular_factor(A, appended=b)
    small_b = None if b is None else sketch(derived(A, b), S)
    return triangular_factor(derived(A, sketch(A, S, precise=True)), appended=small_b)


class Preconditioner:
    """The SVD of a square or tall stand-in with unit columns. `A @ basis` has nearly orthonormal columns."""

    def __init__(self, R: np.ndarray, dtype: np.dtype) -> None:
        sizes = norms(R)
        self._empty, self._dtype = sizes == 0, dtype
        self.scales = np.where(self._empty, 1, sizes)
        U, self.values, Vt = np.linalg.svd(R / self.scales, full_matrices=False)
        self.rank = rank_of(self.values, dtype)
        self.left = U[:, : self.rank]
        self.directions = Vt.T / self.scales[:, None]
        """All the right singular vectors, in A's own coordinates."""
        self.basis = self.directions[:, : self.rank] / self.values[: self.rank]
        self.basis[self._empty] = 0

    @property
    def condition(self) -> float:
        """Within its rank."""
        return self.values[0] / self.values[self.rank - 1]

    def lost_rank(self, A: Home, seed: int) -> bool:
        """Tell whether the stand-in annihilates directions that A does not. Two random ones tell."""
        if not (count := len(self.values) - self.rank):
            return False
        probes = self.directions[:, self.rank :] @ Gaussian(count, 2, seed).toarray()
        product, squared_norms = normal_residual(A, probes)
        # A column that has cancelled in the stand-in has no scale there, by which its part could be called small.
        cancelled = product[self._empty].any()
        return bool(cancelled or squared_norms.max() > (10 * rank_cutoff(self._dtype) * self.values[0]) ** 2)
