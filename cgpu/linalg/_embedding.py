"""Small stand-ins for a tall A that nearly keep every ‖Ax‖, and the preconditioner that each one gives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._operators import CountSketch, Gaussian
from .._passes import Passes
from ..backends._generator import word

_LEAST_OVERSAMPLING = 4
_WORTH_SKETCHING = 2**23  # n·d²; a QR factorisation of less takes about a millisecond


def rank_cutoff(dtype: np.dtype) -> float:
    """Singular values below this share of the largest are rounding."""
    return max(1e-13, 4 * float(np.finfo(dtype).eps))


def sketches(A: Passes, rows: int, nonzeros: int, seed: int) -> Iterator[CountSketch | None]:
    """Ever safer operators to try, and lastly None, which stands for a direct QR factorisation."""
    n, d = A.shape
    rows = min(max(rows, _LEAST_OVERSAMPLING * d, 256), n // 4)
    pays = n * d * d >= _WORTH_SKETCHING and rows >= max(_LEAST_OVERSAMPLING * d, 64)
    for attempt in range(2 if pays else 0):
        yield CountSketch(min(rows << attempt, n // 2), n, 8 if attempt else nonzeros, word(seed, attempt))
    yield None


def reduce_system(A: Passes, b: np.ndarray, S: CountSketch | None) -> np.ndarray:
    """The R of [SA, Sb], or of [A, b] itself."""
    if S is None:
        A.check_entries()
        return A.triangular_factor(beside=b)
    small_b = A.for_host_array(b).sketch(S) if b.size else None
    return A.for_host_array(A.sketch(S)).triangular_factor(beside=small_b)


def factor_of_transpose(A: Passes) -> np.ndarray:
    """The square R of a wide A's transpose."""
    A.check_entries()
    return A.T.triangular_factor()


@dataclass(frozen=True)
class Preconditioner:
    """From the SVD of the stand-in with unit columns. `A @ basis` has nearly orthonormal columns."""

    basis: np.ndarray
    """(d, rank), orthogonal to A's null space."""
    left: np.ndarray
    values: np.ndarray
    scales: np.ndarray
    null_space: np.ndarray
    """Unit vectors of the scaled problem, in A's own coordinates."""
    cutoff: float

    @classmethod
    def of(cls, R: np.ndarray, dtype: np.dtype, scale_columns: bool = True) -> Preconditioner:
        d = R.shape[1]
        largest = np.abs(R).max(axis=0)
        scales = largest * np.linalg.norm(R / np.where(largest, largest, 1), axis=0)
        if not scale_columns:
            scales[:] = scales.max()
        scales[scales == 0] = scales[scales > 0].min(initial=1.0)
        U, values, Vt = np.linalg.svd(R / scales, full_matrices=len(R) < d)
        cutoff = values[0] * rank_cutoff(dtype)
        rank = int((values > cutoff).sum())
        basis, null_space = Vt[:rank].T / values[:rank] / scales[:, None], Vt[rank:].T / scales[:, None]
        if 0 < rank < d:
            Q = np.linalg.qr(null_space)[0]
            basis -= Q @ (Q.T @ basis)
        return cls(basis, U[:, :rank], values[:rank], scales, null_space, cutoff)

    def lost_rank(self, A: Passes, seed: int) -> bool:
        """Whether the stand-in annihilates directions that A does not. Two random ones tell."""
        if not (count := self.null_space.shape[1]):
            return False
        probes = self.null_space @ Gaussian(count, 2, seed).toarray()
        return bool(A.normal_residual(probes)[1].max() > (10 * self.cutoff) ** 2)
