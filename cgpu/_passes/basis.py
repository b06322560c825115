"""Orthonormal bases, which are as tall as X and so stay in its home."""

from __future__ import annotations

import functools

import numpy as np

from .._base.matrix import Array, to_host
from .._operators import Gaussian
from .home import Home, Kept, Part, Pass, derived, fetch
from .products import inner, sketch, times
from .whitening import ROUNDS_TO_ROUNDING, Whitening, exact_scales

_MOST_ROUNDS = 16


def gram(Y: Home) -> np.ndarray:
    """`Y.T @ Y` of a dense result of a pass. It may overflow."""
    return Y.run(
        Pass(lambda part: to_host(part.backend.multiply(part.matrix, part.matrix.values)), needs="rows")
    )


def _in_range(squares: np.ndarray) -> bool:
    return bool(
        np.isfinite(squares).all() and np.diagonal(squares).min() >= np.finfo(squares.dtype).tiny ** 0.8
    )


def _near_size_one(Y: Home) -> Array:
    def step(part: Part) -> np.ndarray:
        return to_host(np.abs(part.matrix.values).max(axis=0))

    largest = Y.run(Pass(step, combine=lambda *each: functools.reduce(np.maximum, each), needs="rows"))
    return times(Y, np.diag(exact_scales(largest)))


def _turned(Y: Home, whitening: Whitening) -> Array:
    """Weak columns come out as magnified rounding errors, on which the next round builds."""
    return Y.pin(times(Y, whitening.forward.astype(Y.dtype)))


def _replenished(Y: Home, whitening: Whitening, seed: int) -> Array:
    """A round in which random columns take the place of the weak ones."""
    dtype, forward = Y.dtype, (whitening.forward * ~whitening.weak).astype(Y.dtype)
    random, weak = Gaussian(*Y.shape[::-1], seed), whitening.weak.astype(dtype)

    def step(part: Part) -> Array:
        fresh = part.backend.columns(random._recipe.shifted(part.top), part.matrix.shape[0], dtype)
        return part.matrix.values @ part.put(forward) + fresh * part.put(weak)

    return Y.pin(Y.run(Pass(step, Kept(0, Y.shape[1], dtype), needs="rows")))


def orthonormal(X: Home, Y: Array) -> Array:
    """As many orthonormal columns as the tall Y has, whose range contains Y's. Y belongs to X's problem."""
    for round_ in range(_MOST_ROUNDS):
        with np.errstate(over="ignore", invalid="ignore"):
            squares = gram(derived(X, Y))
        if not (round_ or _in_range(squares)):
            Y = _near_size_one(derived(X, Y))
            squares = gram(derived(X, Y))
        whitening = Whitening(squares)
        if round_ >= ROUNDS_TO_ROUNDING and whitening.weak.any():
            Y = _replenished(derived(X, Y), whitening, round_)
            continue
        Y = _turned(derived(X, Y), whitening)
        if whitening.is_last:
            return Y
    raise RuntimeError(f"no orthonormal basis was found for {X.name}; convert it to float64")


def thin_svd(X: Home, Y: Array, k: int) -> tuple[Array, np.ndarray, np.ndarray, np.ndarray]:
    """`Z, turn, values, right`, such that `Z @ turn`, `values` and `right` are the tall Y's first k triplets."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = gram(derived(X, Y))
    if _in_range(squares) and (whitening := Whitening(squares)).is_last:
        Z, forward, factor = Y, whitening.forward, whitening.factor
    else:
        Z, forward = orthonormal(X, Y), np.eye(Y.shape[1])
        factor = fetch(X, inner(derived(X, Z), Y))
    left, values, right = np.linalg.svd(factor.astype(np.float64))
    return Z, forward @ left[:, :k], values, right[:k]


def signs_of_columns(V: Array) -> np.ndarray:
    """What makes the largest entry of each one positive."""
    return np.where(to_host(V.max(axis=0) < -V.min(axis=0)), -1, 1)


def find_range(X: Home, size: int, iterations: int, seed: int) -> Array:
    """Q with orthonormal columns, at most `size` of them, such that `Q @ Q.T @ X` is near X."""
    # A true Gaussian: it costs no more than one of the products below, and cannot lose rank.
    Q = orthonormal(X, X.hold(sketch(X, Gaussian(min(size, *X.shape), X.shape[1], seed), axis=1)))
    for _ in range(iterations):
        Z = orthonormal(X, X.hold(inner(X, Q)))
        del Q  # or its memory would be held beside that of the next
        Q = orthonormal(X, X.hold(times(X, Z)))
    return Q


def principal_coordinates(X: Home, size: int, iterations: int, seed: int) -> np.ndarray:
    """X's columns along its leading directions, in float64. Unlike Q, those do not turn with rounding errors."""
    Z = fetch(X, inner(X, find_range(X, size, iterations, seed))).astype(np.float64)
    Z = Z @ np.linalg.eigh(Z.T @ Z)[1][:, ::-1]
    return (Z * signs_of_columns(Z)).T


def in_span_of(X: Home, W: Array) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of W's and of X's columns in an orthonormal basis that spans W. One pass, in float64."""
    W = W.astype(np.float64, copy=False)
    Q = orthonormal(X, W) if len(W) > W.shape[1] else np.eye(len(W))
    return to_host(inner(derived(X, W), Q)).T, fetch(X, inner(X, Q)).T
