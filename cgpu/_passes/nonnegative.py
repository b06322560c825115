"""Nonnegative least squares for many right-hand sides: exactly, or by a few sweeps of coordinate descent."""

from __future__ import annotations

import numpy as np

from cgpu._base.types import Array

from .home import Home, Part, Pass, derived


def _unit_columns(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    norms = np.linalg.norm(M, axis=0)
    norms[norms == 0] = 1
    return M / norms, norms


def nnls(
    X: Home, A: np.ndarray, B: np.ndarray, guess: np.ndarray | None = None, sum_to_one: bool = False
) -> np.ndarray:
    """The H ≥ 0 that minimises ‖A H − B‖, in X's problem. `guess` marks the entries that are likely to be positive."""
    k, d = A.shape[1], B.shape[1]
    if not k or not d:
        return np.zeros((k, d))
    # This row costs nothing where the sums are 1, and makes affinely independent columns independent.
    if sum_to_one:
        size = np.linalg.norm(A, axis=0).max() or 1
        A, B = (np.vstack([M / size, np.ones(M.shape[1])]) for M in (A, B))
    if len(A) > k:
        Q, A = np.linalg.qr(A)
        B = Q.T @ B
    (A, scales), (B, sizes) = _unit_columns(A), (B, np.ones(d)) if sum_to_one else _unit_columns(B)
    free = np.ones((d, k), bool) if guess is None else np.ascontiguousarray(guess.T)
    H = X.host.nonnegative_fit(A, np.ascontiguousarray(B.T), free, 1 / scales if sum_to_one else None)
    H = H.T * sizes / scales[:, None]
    return H / H.sum(axis=0) if sum_to_one else H


def descend(X: Home, factor: Array, products: Array, gram: Array, sweeps: int) -> None:
    """Move each row x of `factor`, in place, towards the least ½xᵀ·gram·x − pᵀx with x ≥ 0, for its row p."""

    def step(part: Part, products: Array) -> None:
        part.backend.descend(factor, products, part.put(gram.astype(factor.dtype)), sweeps)

    derived(X, factor).run(Pass(step), [products])
