"""Nonnegative least squares for many right-hand sides, exactly."""

from __future__ import annotations

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes.fusion import fused
from cgpu.backends import _lawson_hanson, _pivoting
from cgpu.backends._protocol import Backend

from .blocks import column_dots, like
from .formulas import assign, column_sums, evaluated, same


@fused("nonnegative fit")
def nonnegative_fit(
    backend: Backend, A: np.ndarray, targets: Array, free: Array, constraint: np.ndarray | None
) -> Array:
    """Return, for each row b of `targets`, the h ≥ 0 with the least ‖Ah − b‖ and, if it is given, `constraint @ h ==
    1`.

    A has unit columns, and no more rows than columns. `free` guesses where h is positive.
    """
    problem = A, to_host(targets), to_host(free)
    may_pivot = constraint is None and _lawson_hanson.may_square(A)
    return backend.xp.asarray(_pivoting.solve(*problem) if may_pivot else _lawson_hanson.solve(*problem, constraint))


def _norms(M: Array) -> Array:
    """Return the norms of the columns, with 1 in place of 0."""
    return evaluated(lambda squares: np.sqrt(squares) + (squares == 0), column_dots(M, M))


def nnls(backend: Backend, A: np.ndarray, B: Array, guess: Array | None = None, *, sum_to_one: bool = False) -> Array:
    """Return the H ≥ 0 that minimises ‖A H − B‖. `guess` marks the entries that are likely to be positive.

    B, the guess and H are in the backend's memory.
    """
    k, d = A.shape[1], B.shape[1]
    if not k or not d:
        return np.zeros_like(B, shape=(k, d))
    # This row costs nothing where the sums are 1, and makes affinely independent columns independent.
    if sum_to_one:
        size = np.linalg.norm(A, axis=0).max() or 1
        A, B = (np.vstack([M / size, np.ones_like(M, shape=M.shape[1])]) for M in (A, B))
    if len(A) > k:
        Q, A = np.linalg.qr(A)
        B = like(B, Q.T) @ B
    scales = _norms(A)
    sizes = 1.0 if sum_to_one else _norms(B)
    constraint = 1 / scales if sum_to_one else None
    free = assign(np.empty_like(B, bool, "C", shape=(d, k)), same, True if guess is None else guess.T)
    targets = np.empty_like(B, order="C", shape=B.shape[::-1])
    assign(targets.T, np.divide, B, sizes)
    H = nonnegative_fit(backend, A / scales, targets, free, constraint)
    assign(H.T, lambda H, sizes, scales: H * sizes / scales, H.T, sizes, scales[:, None])
    return evaluated(np.divide, H.T, column_sums(same, H.T)) if sum_to_one else H.T
