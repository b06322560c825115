"""The SVD by subspace iteration, in a fixed number of passes (Halko, Martinsson and Tropp, 2011, algorithm 4.4)."""

from __future__ import annotations

import numpy as np

from cgpu._base.faults import warn
from cgpu._passes import Home, derived, report
from cgpu._passes.basis import orthonormal
from cgpu._passes.dense.blocks import random_columns
from cgpu._passes.products import inner
from cgpu._passes.views.centred import Centre, Centred

from .triplets import Triplets, shortfall_message, triplets


def by_subspace_iteration(
    X: Home, centre: Centre | None, k: int, tol: float, seed: int, size: int, iterations: int
) -> Triplets:
    A, size = Centred(X, centre), min(size, *X.shape)
    Q = orthonormal(X, Y := A.times(random_columns(X, (X.shape[1], size), X.dtype, seed)))
    for iteration in range(iterations):
        report(X, iteration, "iterations", iterations, iteration / iterations)
        Z = orthonormal(X, A.inner(Q))
        del Q, Y  # or their memory would be held along with that of the next
        Q = orthonormal(X, Y := A.times(Z))
    earlier = np.linalg.svd(inner(derived(X, Q), Y, "host"), compute_uv=False)[:k] if iterations else 0
    del Y
    values = (result := triplets(X, Q, A.inner(Q), k, basis_is_left=True)).values
    if size < min(X.shape) and (seen := values[:k] > 64 * np.finfo(X.dtype).eps * values[0]).any():
        # Each pass shrinks an error by about this ratio, so the last change tells what is left.
        ratios = np.minimum(np.square(values[-1] / values[:k][seen]), 0.99)
        changes = np.abs(values[:k] - earlier)[seen] / values[:k][seen]
        if (error := (changes * ratios / (1 - ratios)).max()) > tol:
            warn(shortfall_message(error, tol, "raise iterations or tol, or leave iterations out"))
    return result
