"""The operator for an estimator: the usual one, or one that collisions cannot spoil where a promise is made."""

from __future__ import annotations

import math
import warnings

import numpy as np

from cgpu._base.arguments import LARGEST_SIZE

from .sketches import Sketch, make_operator

_NONZEROS = 16
_LEAST_BUCKETS = 512  # so that 16 layers tell even a handful of features apart
AMPLE_BUCKETS = 2**40


def operator_for(
    kind: str, m: int, n: int, buckets: int | None, nonzeros: int | None, seed: int, eps: float | None = None
) -> Sketch:
    """Given `eps` it keeps the Johnson-Lindenstrauss bound, and with m ≥ n the rank. Given `nonzeros`, it obeys."""
    usual = make_operator(kind, m, n, buckets, seed, 1 if nonzeros is None else nonzeros)
    if nonzeros is not None or kind == "gaussian" or (eps is None and m < n):
        return usual
    if kind == "countgauss" and buckets is None:
        if eps is not None:
            # Enough nonzeros and buckets to match a Gaussian's tails cost more than having no collisions at all.
            return make_operator(kind, m, n, LARGEST_SIZE, seed)
        buckets = max(5 * m, _LEAST_BUCKETS)
    rows = buckets or m
    if rows >= AMPLE_BUCKETS:
        return usual
    # One collision moves a squared length by about 1/nonzeros, and the bound's tail falls like exp(-m·eps·move/2).
    wanted = max(_NONZEROS, math.ceil(m * (eps or 0) / 4))
    operator = make_operator(kind, m, n, buckets, seed, min(wanted, rows))
    # Only a small matrix of signs is singular with any likelihood.
    singular = n <= rows < _LEAST_BUCKETS and n <= m and np.linalg.matrix_rank(operator.toarray()) < n
    if singular or rows < n <= m:
        warnings.warn(
            f"{operator!r} loses a direction of the {n} features; use kind='countgauss' with its default buckets",
            stacklevel=3,
        )
    return operator
