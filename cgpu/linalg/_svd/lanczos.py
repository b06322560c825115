"""The largest eigenvalues of a positive semidefinite map, by block Lanczos with thick restarts.

The restarts are Wu and Simon's, "Thick-restart Lanczos method for large symmetric eigenvalue problems" (2000). It
stops by `Goal.shortfall`, an estimate of the eigenvalues' errors, and not by the residuals themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cgpu._base.generator import word
from cgpu._base.matrix import to_host
from cgpu._base.memory import require_memory
from cgpu._base.progress import fraction_of_the_way
from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.dense.blocks import downloaded, like, overlaps, random_columns, times_small
from cgpu._passes.dense.formulas import assign, evaluated, same
from cgpu._passes.dense.whitening import Whitening

_EPSILON = float(np.finfo(np.float64).eps)
_EXACT_TOL, _EXACT_RESIDUAL = 4 * _EPSILON, 64  # the second is in roundoffs
_MOST_STEPS = 400
_MOST_ROUNDS = 12
_STEPS_BETWEEN_RESTARTS = 6
_MOST_UNCHECKED_STEPS = 4
_NEARLY_REPEATED = 16  # allowed errors, across a block's worth of values
_APART = 16  # residuals; values that are closer are blurred together, and err by up to two of them
_LOST = 0.3  # of a column's length, in a projection, after which it must be projected again


def orthogonal_to(X: Home, known: list[Array], W: Array, seed: int) -> Array:
    """Orthonormal columns that, with the known ones, span W. Random ones make up for any that W lacks."""
    known = [basis for basis in known if basis.shape[1]]
    for round_ in range(_MOST_ROUNDS):
        removed = [basis.T @ W for basis in known]
        for basis, coefficients in zip(known, removed, strict=True):
            W = evaluated(np.subtract, W, basis @ coefficients)
        gram, *removed = downloaded(W.T @ W, *removed)
        is_clean = np.all(_LOST**2 * sum(np.square(each).sum(axis=0) for each in removed) <= np.diagonal(gram))
        W = times_small(W, (whitening := Whitening(gram)).forward)
        if is_clean and whitening.is_last:
            return W
        if round_ >= 2 and (whitening.weak.any() or not is_clean):
            fresh = random_columns(X, W.shape, W.dtype, word(seed, round_))
            weak = like(W, whitening.weak)
            W = W * (1 - weak) + fresh * weak if is_clean else W + fresh * float(np.finfo(W.dtype).eps)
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
    """The error of each eigenvalue, relative to itself."""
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
        shortfall = float((errors / allowed).max())
        if self.tol > _EXACT_TOL or self.rounding < _EPSILON:
            return shortfall
        # Values reach rounding long before their vectors do.
        return max(shortfall, float(residuals[:k].max()) / (_EXACT_RESIDUAL * self.noise(values)))

    def may_lack_copies(self, values: np.ndarray, block: int) -> bool:
        """A block finds no more copies of a repeated, or nearly repeated, value than it has columns."""
        k, allowed = self.count, self.allowed(values)
        if block >= k:
            return False
        tops, bottoms = values[: k - block], values[block - 1 : k - 1]
        are_close = tops - bottoms <= _NEARLY_REPEATED * allowed[: k - block]
        return bool((are_close & (bottoms - values[k - 1] > allowed[-1])).any())


def _eigh(projected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(projected.astype(np.float64), "U")
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def _in_whole_space(apply: Callable[[Array], Array], goal: Goal, locked: Array) -> Eigenpairs:
    m, known = locked.shape
    basis = np.linalg.qr(to_host(locked).astype(np.float64), "complete")[0][:, known:] if known else np.eye(m)
    basis = like(locked, basis)
    values, vectors = _eigh(overlaps(basis, apply(basis)))
    return Eigenpairs(values[: goal.count], times_small(basis, vectors[:, : goal.count]), 0.0)


def largest_eigenpairs(
    X: Home, apply: Callable[[Array], Array], goal: Goal, block: int, locked: Array, seed: int
) -> Eigenpairs:
    """The eigenpairs of `apply` that are orthogonal to the `locked` columns. None should be far above 1."""
    (m, known), k, dtype = locked.shape, goal.count, locked.dtype
    kept = k + max(2 * block, k // 2)
    most = min(kept + max(k, _STEPS_BETWEEN_RESTARTS * block), m - known - block)
    if most < kept + 2 * block:
        return _in_whole_space(apply, goal, locked)
    if isinstance(locked, np.ndarray):
        require_memory((m, most + kept), dtype, "the Lanczos basis", "lower k")
    # Each row is a basis vector, so that the first few are one run of memory.
    rows, projected = np.empty_like(locked, shape=(most, m), order="C"), np.zeros_like(locked, shape=(most, most))
    size, coupled, check_at, last = 0, 0, k + block, None
    first_shortfall = 0.0
    V = orthogonal_to(X, [locked], random_columns(X, (m, block), dtype, seed), seed)
    for step in range(1, _MOST_STEPS + 1):
        assign(rows[size : size + block], same, V.T)
        size += block
        near, W = rows[coupled:size], apply(V)
        overlap = near @ W
        assign(projected[coupled:size, size - block : size], same, overlap)
        W = evaluated(np.subtract, W, near.T @ overlap)
        V = orthogonal_to(X, [locked, rows[:size].T], W, word(seed, step))
        coupled, is_full = size - block, size + block > most
        if size < check_at and not is_full and step < _MOST_STEPS:
            continue
        small, coupling = downloaded(projected[:size, :size], V.T @ W)
        values, vectors = _eigh(small)
        residuals = np.linalg.norm(coupling @ vectors[-block:], axis=0)
        shortfall = goal.shortfall(values, residuals, block)
        first_shortfall = first_shortfall or shortfall
        X.report(step, "error", shortfall * goal.tol / 2, fraction_of_the_way(first_shortfall, shortfall, 1))
        if shortfall <= 1 or step == _MOST_STEPS:
            break
        # A check costs an eigendecomposition, so the next comes when the rate so far promises success.
        rate = max(math.log(last[1] / shortfall) / (step - last[0]), 1.0) if last else 2.5
        ahead = 1 if X.passes_are_costly else min(max(1, int(math.log(shortfall) / rate)), _MOST_UNCHECKED_STEPS)
        if is_full:
            rows[:kept] = like(rows, vectors[:, :kept].T) @ rows[:size]
            projected, size, coupled = like(rows, np.diag(np.pad(values[:kept], (0, most - kept)))), kept, 0
        check_at, last = size + ahead * block, (step, shortfall)
    if goal.may_lack_copies(values, block):
        del rows, near
        return largest_eigenpairs(X, apply, goal, k, locked, seed)
    return Eigenpairs(values[:k], (like(rows, vectors[:, :k].T) @ rows[:size]).T, shortfall)
