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
from cgpu._passes.iteration import Figure, Solver, Status, solve

from .triplets import shortfall_message

_EPSILON = float(np.finfo(np.float64).eps)
_EXACT_TOL, _EXACT_RESIDUAL = 4 * _EPSILON, 64  # the second is in roundoffs
_MOST_STEPS = 400
_MOST_ROUNDS = 12
_STEPS_BETWEEN_RESTARTS = 6
_MOST_UNCHECKED_STEPS = 4
_FIRST_RATE = 2.5  # the assumed fall of the error's logarithm in a step, until it has been measured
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
        """Estimate how far the values are from converged.

        A Ritz value errs by about its squared residual over its distance from what the basis lacks.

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
        """Tell whether a repeated value may have been missed.

        A block finds no more copies of a repeated, or nearly repeated, value than it has columns.
        """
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


class _Lanczos(Solver):
    """A step adds one block to the basis. Each row of `_basis` is a vector, so the first few are one run of memory."""

    def __init__(
        self, X: Home, apply: Callable[[Array], Array], goal: Goal, block: int, locked: Array, seed: int,
        sizes: tuple[int, int],
    ) -> None:  # fmt: skip
        """Allocate the basis. The `sizes` are those of the basis after a restart, and at its largest."""
        self._X, self._apply, self._goal, self._block, self._locked, self._seed = X, apply, goal, block, locked, seed
        m, (self._kept, most) = len(locked), sizes
        if isinstance(locked, np.ndarray):
            require_memory((m, most + self._kept), locked.dtype, "the Lanczos basis", "lower k")
        self._basis = np.empty_like(locked, shape=(most, m), order="C")
        self._projected = np.zeros_like(locked, shape=(most, most))
        self._size = self._coupled = 0
        """The vectors so far, and the first of them to which the next block is not orthogonal by construction."""
        self._next = orthogonal_to(X, [locked], random_columns(X, (m, block), locked.dtype, seed), seed)
        self._check_at, self._checks = goal.count + block, list[tuple[int, float]]()

    @property
    def _is_full(self) -> bool:
        return self._size + self._block > len(self._basis)

    def _restart(self) -> None:
        """Keep only the best Ritz vectors."""
        basis, kept = self._basis, self._kept
        self._check_at += kept - self._size
        basis[:kept] = like(basis, self._vectors[:, :kept].T) @ basis[: self._size]
        self._projected = like(basis, np.diag(np.pad(self.values[:kept], (0, len(basis) - kept))))
        self._size, self._coupled = kept, 0

    def step(self) -> None:
        if self._is_full:
            self._restart()
        newest = slice(self._size, self._size + self._block)
        assign(self._basis[newest], same, self._next.T)
        near, image = self._basis[self._coupled : newest.stop], self._apply(self._next)
        overlap = near @ image
        assign(self._projected[self._coupled : newest.stop, newest], same, overlap)
        self._remainder = evaluated(np.subtract, image, near.T @ overlap)
        known = [self._locked, self._basis[: newest.stop].T]
        self._next = orthogonal_to(self._X, known, self._remainder, word(self._seed, self.iterations + 1))
        self._coupled, self._size = newest.start, newest.stop

    def _steps_until_next_check(self) -> int:
        """Choose when to test for convergence next.

        A check costs an eigendecomposition, so the next comes when the rate so far promises success.
        """
        rate = _FIRST_RATE
        if len(self._checks) > 1:
            (step, shortfall), (last_step, last_shortfall) = self._checks[-1], self._checks[-2]
            rate = max(math.log(last_shortfall / shortfall) / (step - last_step), 1.0)
        ahead = int(math.log(self.shortfall) / rate)
        return 1 if self._X.passes_are_costly else min(max(1, ahead), _MOST_UNCHECKED_STEPS)

    def stopping_test(self) -> Status:
        size, block = self._size, self._block
        if size < self._check_at and not self._is_full and self.iterations < _MOST_STEPS:
            return Status.RUNNING
        small, coupling = downloaded(self._projected[:size, :size], self._next.T @ self._remainder)
        self.values, self._vectors = _eigh(small)
        residuals = np.linalg.norm(coupling @ self._vectors[-block:], axis=0)
        self.shortfall = self._goal.shortfall(self.values, residuals, block)
        self._checks.append((self.iterations, self.shortfall))
        done = fraction_of_the_way(self._checks[0][1], self.shortfall, 1)
        self.figure = Figure("error", self.shortfall * self._goal.tol / 2, done)
        if self.shortfall <= 1:
            return Status.CONVERGED
        self._check_at = size + self._steps_until_next_check() * block
        return Status.RUNNING

    def complaint(self) -> str:
        tol = self._goal.tol / 2  # that of the singular values
        return shortfall_message(
            self.shortfall * tol, tol, "raise tol, or raise k past the cluster of values in which it falls"
        )

    def eigenpairs(self) -> Eigenpairs:
        k, basis = self._goal.count, self._basis[: self._size]
        return Eigenpairs(self.values[:k], (like(basis, self._vectors[:, :k].T) @ basis).T, self.shortfall)


def largest_eigenpairs(
    X: Home,
    apply: Callable[[Array], Array],
    goal: Goal,
    block: int,
    locked: Array,
    seed: int,
    *,
    is_trial: bool = False,
) -> Eigenpairs:
    """Find the eigenpairs of `apply` that are orthogonal to the `locked` columns. None should be far above 1."""
    (m, known), k = locked.shape, goal.count
    kept = k + max(2 * block, k // 2)
    most = min(kept + max(k, _STEPS_BETWEEN_RESTARTS * block), m - known - block)
    if most < kept + 2 * block:
        return _in_whole_space(apply, goal, locked)
    solver = solve(X, _Lanczos(X, apply, goal, block, locked, seed, (kept, most)), _MOST_STEPS, is_trial=is_trial)
    if not goal.may_lack_copies(solver.values, block):
        return solver.eigenpairs()
    del solver
    return largest_eigenpairs(X, apply, goal, k, locked, seed, is_trial=is_trial)
