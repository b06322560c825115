"""The largest eigenvalues of a positive semidefinite map, by block Lanczos with thick restarts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base.generator import word
from .._base.matrix import Array, to_host
from .._base.memory import require_memory
from .._operators import Gaussian
from .._passes import Home, Part, Pass, derived
from .._passes.whitening import Whitening

_MOST_STEPS = 400
_MOST_ROUNDS = 12
_STEPS_BETWEEN_RESTARTS = 6
_MOST_UNCHECKED_STEPS = 4
_NEARLY_REPEATED = 16  # allowed errors, across a block's worth of values
_APART = 16  # residuals; values that are closer are blurred together, and err by up to two of them
_LOST = 0.3  # of a column's length, in a projection, after which it must be projected again


def random_columns(X: Home, shape: tuple[int, int], dtype: np.dtype, seed: int) -> Array:
    """Where `X.collect` puts things, and the same in every home."""
    recipe, place = Gaussian(*shape[::-1], seed, normalize=False)._recipe, X.collect(np.zeros((1, 1), dtype))

    def draw(part: Part) -> Array:
        return part.backend.columns(recipe, shape[0], dtype)

    return derived(X, place).run(Pass(draw))


def orthogonal_to(X: Home, known: list[Array], W: Array, seed: int) -> Array:
    """Orthonormal columns that, with the known ones, span W. Random ones make up for any that W lacks."""
    for round_ in range(_MOST_ROUNDS):
        overlaps = [(basis, basis.T @ W) for basis in known if basis.shape[1]]
        for basis, overlap in overlaps:
            W = W - basis @ overlap
        squares = to_host(W.T @ W)
        removed = sum(np.square(to_host(overlap)).sum(axis=0) for _, overlap in overlaps)
        whitening = Whitening(squares)
        is_clean = np.all(_LOST**2 * removed <= np.diagonal(squares))
        W = W @ X.collect(whitening.forward.astype(W.dtype))
        if is_clean and whitening.is_last:
            return W
        if round_ >= 2 and (whitening.weak.any() or not is_clean):
            weak = X.collect((whitening.weak if is_clean else np.ones(W.shape[1])).astype(W.dtype))
            W = W * (1 - weak * is_clean) + random_columns(X, W.shape, W.dtype, word(seed, round_)) * (
                weak * (1 if is_clean else float(np.finfo(W.dtype).eps))
            )
    raise RuntimeError(f"no orthonormal basis was found for {X.name}; convert it to float64")


@dataclass(frozen=True)
class Eigenpairs:
    values: np.ndarray
    vectors: Array
    shortfall: float
    """The largest estimate of an error, over what was asked for."""


@dataclass(frozen=True)
class Goal:
    count: int
    tol: float
    """Of each eigenvalue, relative to itself."""
    rounding: float
    """Relative to the largest eigenvalue."""
    floor: float = 0.0
    """An error that is always allowed."""

    def noise(self, values: np.ndarray) -> float:
        return max(self.rounding * values[0], self.floor, np.finfo(np.float64).tiny)

    def allowed(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(self.tol * values[: self.count], self.noise(values))

    def shortfall(self, values: np.ndarray, residuals: np.ndarray, block: int) -> float:
        """A Ritz value errs by about its squared residual over its distance from what the basis lacks.

        That may begin a block's worth of values further down.
        """
        k, allowed = self.count, self.allowed(values)
        gaps = values[:k] - values[np.minimum(np.arange(k) + block - 1, len(values) - 1)]
        # The narrowest run of a block's length that holds a value tells whether that may be part of a wider cluster.
        gaps = sliding_window_view(np.pad(gaps, (block - 1, 0), "edge"), block).min(axis=1)
        is_apart = gaps > _APART * residuals[:k]
        errors = residuals[:k] * np.divide(residuals[:k], gaps, out=np.full(k, 2.0), where=is_apart)
        return float((errors / allowed).max())

    def may_lack_copies(self, values: np.ndarray, block: int) -> bool:
        """A block finds no more copies of a repeated, or nearly repeated, value than it has columns."""
        k, allowed = self.count, self.allowed(values)
        if block >= k:
            return False
        tops, bottoms = values[: k - block], values[block - 1 : k - 1]
        are_close = tops - bottoms <= _NEARLY_REPEATED * allowed[: k - block]
        return bool((are_close & (bottoms - values[k - 1] > allowed[-1])).any())


def _eigh(projected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, turn = np.linalg.eigh(projected, "U")
    return np.maximum(values[::-1], 0), turn[:, ::-1]


def _in_whole_space(X: Home, apply: Callable[[Array], Array], goal: Goal, locked: Array) -> Eigenpairs:
    m, known = locked.shape
    basis = np.linalg.qr(to_host(locked).astype(np.float64), "complete")[0][:, known:] if known else np.eye(m)
    basis = X.collect(basis.astype(locked.dtype))
    values, turn = _eigh(to_host(basis.T @ apply(basis)).astype(np.float64))
    return Eigenpairs(values[: goal.count], basis @ X.collect(turn[:, : goal.count].astype(basis.dtype)), 0.0)


def largest_eigenpairs(
    X: Home, apply: Callable[[Array], Array], goal: Goal, block: int, locked: Array, seed: int
) -> Eigenpairs:
    """Of `apply`, on the space orthogonal to the `locked` columns. Its largest eigenvalue should be near 1 or less."""
    (m, known), k, dtype = locked.shape, goal.count, locked.dtype
    kept = k + max(2 * block, k // 2)
    most = min(kept + max(k, _STEPS_BETWEEN_RESTARTS * block), m - known - block)
    if most < kept + 2 * block:
        return _in_whole_space(X, apply, goal, locked)
    if isinstance(locked, np.ndarray):
        require_memory((m, most + kept), dtype, "the Lanczos basis", "lower k")
    rows = np.empty_like(
        locked, shape=(most, m), order="C"
    )  # a basis vector in each, so that the first few are one run
    projected, size, check_at, last = np.zeros((most, most)), 0, k + block, None
    V = orthogonal_to(X, [locked], random_columns(X, (m, block), dtype, seed), seed)
    coupled = 0
    for step in range(1, _MOST_STEPS + 1):
        rows[size : size + block] = V.T
        size += block
        near, W = rows[coupled:size], apply(V)
        overlap = near @ W
        projected[coupled:size, size - block : size] = to_host(overlap)
        W = W - near.T @ overlap
        V = orthogonal_to(X, [locked, rows[:size].T], W, word(seed, step))
        coupled, is_full = size - block, size + block > most
        if size < check_at and not is_full and step < _MOST_STEPS:
            continue
        values, turn = _eigh(projected[:size, :size])
        residuals = np.linalg.norm(to_host(V.T @ W) @ turn[-block:], axis=0)
        shortfall = goal.shortfall(values, residuals, block)
        if shortfall <= 1 or step == _MOST_STEPS:
            break
        # A check costs an eigendecomposition, so the next comes when the rate so far promises success.
        rate = max(math.log(last[1] / shortfall) / (step - last[0]), 1.0) if last else 2.5
        ahead = (
            1 if X.passes_are_dear else min(max(1, int(math.log(shortfall) / rate)), _MOST_UNCHECKED_STEPS)
        )
        if is_full:
            rows[:kept] = X.collect(turn[:, :kept].T.astype(dtype)) @ rows[:size]
            projected[:], size, coupled = 0, kept, 0
            projected[:kept, :kept] = np.diag(values[:kept])
        check_at, last = size + ahead * block, (step, shortfall)
    if goal.may_lack_copies(values, block):
        del rows, near
        return largest_eigenpairs(X, apply, goal, k, locked, seed)
    return Eigenpairs(values[:k], (X.collect(turn[:, :k].T.astype(dtype)) @ rows[:size]).T, shortfall)
