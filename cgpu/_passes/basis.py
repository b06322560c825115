"""Orthonormal bases, which are as tall as X and so stay in its home."""

from __future__ import annotations

import contextlib
import functools

import numpy as np

from cgpu._base.faults import Overflow
from cgpu._base.matrix import to_host
from cgpu._base.types import Array, HomeArray
from cgpu._operators import Gaussian

from .dense.blocks import downloaded, gram_in_float64, overlaps, times_small
from .dense.formulas import cast, column_maxima, evaluated, on_device, same
from .dense.whitening import ROUNDS_TO_ROUNDING, Whitening, exact_scales
from .home import Home, Part, Pass, Rows, derived
from .products import inner, sketch, times

_MOST_ROUNDS = 16
_WELL_CONDITIONED = 1e4  # of a Gram matrix with a unit diagonal; it then costs four digits at most


def gram_of(Y: Home) -> np.ndarray:
    """`Y.T @ Y` of a dense result of a pass. It may overflow."""
    return Y.run(Pass(lambda part: to_host(part.backend.multiply(part.matrix, part.matrix.values)), needs="rows"))


def _in_range(gram: np.ndarray) -> bool:
    return bool(np.isfinite(gram).all() and np.diagonal(gram).min() >= np.finfo(gram.dtype).tiny ** 0.8)


def _near_size_one(Y: Home) -> HomeArray:
    def step(part: Part) -> np.ndarray:
        return to_host(column_maxima(np.abs, part.matrix.values))

    sizes = Y.run(Pass(step, combine=lambda *each: functools.reduce(np.maximum, each), needs="rows"))
    return times(Y, np.diag(exact_scales(sizes)), "lazy")


def _whitened(Y: Home, whitening: Whitening) -> HomeArray:
    """Y after one round. Weak columns come out as magnified rounding errors, on which the next round builds."""
    return Y.pin(times(Y, whitening.forward.astype(Y.dtype), "lazy", check=False))


def _replenished(Y: Home, whitening: Whitening, seed: int) -> HomeArray:
    """A round in which random columns take the place of the weak ones."""
    dtype, forward = Y.dtype, (whitening.forward * ~whitening.weak).astype(Y.dtype)
    random, weak = Gaussian(*Y.shape[::-1], seed), whitening.weak.astype(dtype)

    def step(part: Part) -> Array:
        fresh = part.backend.columns(random._recipe.shifted(part.top), part.matrix.shape[0], dtype)
        return part.matrix.values @ part.put(forward) + fresh * part.put(weak)

    return Y.pin(Y.run(Pass(step, Rows(0, Y.shape[1], dtype), needs="rows")))


def orthonormal(X: Home, Y: HomeArray, *, roughly: bool = False) -> HomeArray:
    """As many orthonormal columns as the tall Y has, whose range contains Y's. Y belongs to X's problem.

    `roughly`, they are only far from dependent, which is all that the next power iteration needs.
    """
    for round_ in range(_MOST_ROUNDS):
        with np.errstate(over="ignore", invalid="ignore"):
            gram = gram_of(derived(X, Y))
        if not (round_ or _in_range(gram)):
            Y = _near_size_one(derived(X, Y))
            gram = gram_of(derived(X, Y))
        whitening = Whitening(gram)
        if round_ >= ROUNDS_TO_ROUNDING and whitening.weak.any():
            Y = _replenished(derived(X, Y), whitening, round_)
            continue
        Y = _whitened(derived(X, Y), whitening)
        if whitening.is_last or (roughly and not whitening.weak.any()):
            return Y
    raise RuntimeError(f"no orthonormal basis was found for {X.name}; convert it to float64")


def thin_svd(X: Home, Y: HomeArray, k: int) -> tuple[HomeArray, np.ndarray, np.ndarray, np.ndarray]:
    """Z, a rotation, values and right vectors. With `Z @ rotation`, they are the tall Y's first k triplets."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram = gram_of(derived(X, Y))
    if _in_range(gram) and (whitening := Whitening(gram)).is_last:
        Z, forward, factor = Y, whitening.forward, whitening.factor
    else:
        Z, forward = orthonormal(X, Y), np.eye(Y.shape[1])
        factor = inner(derived(X, Z), Y, "host")
    left, values, right = np.linalg.svd(factor.astype(np.float64))
    return Z, forward @ left[:, :k], values, right[:k]


def signs_of_columns(V: HomeArray) -> np.ndarray:
    """The signs that make the largest entry of each column positive."""
    if on_device(V):
        highs, depths = downloaded(column_maxima(same, V), column_maxima(np.negative, V))
    else:
        highs, depths = V.max(axis=0), -V.min(axis=0)
    return np.where(highs < depths, -1, 1)


def find_range(X: Home, size: int, iterations: int, seed: int) -> HomeArray:
    """Q with orthonormal columns, at most `size` of them, such that `Q @ Q.T @ X` is near X."""
    # A true Gaussian: it costs no more than one of the products below, and cannot lose rank.
    Y = sketch(X, Gaussian(min(size, *X.shape), X.shape[1], seed), 1, "home")
    for _ in range(iterations):
        Y = orthonormal(X, Y, roughly=True)
        Z = orthonormal(X, inner(X, Y, "home"), roughly=True)
        del Y  # or its memory would be held along with that of the next
        Y = times(X, Z, "home")
    return orthonormal(X, Y)


def principal_coordinates(X: Home, size: int, iterations: int, seed: int) -> Array:
    """X's columns along its leading directions, in float64. Unlike Q, those do not rotate with rounding errors."""
    Z = cast(inner(X, find_range(X, size, iterations, seed)), np.float64)
    Z = times_small(Z, np.linalg.eigh(overlaps(Z, Z))[1][:, ::-1])
    return evaluated(np.multiply, Z, signs_of_columns(Z)).T


def in_span_of(X: Home, W: Array) -> tuple[np.ndarray, Array]:
    """The coordinates of W's and of X's columns in an orthonormal basis that spans W. One pass, in float64.

    A well-conditioned W is not copied, as its Gram matrix then gives the basis accurately.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        gram = gram_in_float64(W)
    if _in_range(gram) and (whitening := Whitening(gram)).condition < _WELL_CONDITIONED:
        with contextlib.suppress(Overflow):
            return whitening.factor, times_small(inner(X, W, precise=True), whitening.forward).T
    W = cast(W, np.float64)
    Q = orthonormal(X, W) if len(W) > W.shape[1] else np.eye(len(W))
    return inner(derived(X, W), Q, "host", check=False).T, inner(X, Q).T
