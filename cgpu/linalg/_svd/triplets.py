"""Singular triplets from an orthonormal basis on one side: the last step of both solvers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cgpu._base.types import Array, HomeArray, HostArray
from cgpu._passes import Home, derived
from cgpu._passes.basis import signs_of_columns, thin_svd
from cgpu._passes.dense.blocks import like
from cgpu._passes.dense.formulas import evaluated
from cgpu._passes.products import times


class Triplets(NamedTuple):
    U: HomeArray
    values: HostArray
    """All that the basis gives, which may be more than the vectors."""
    V: Array


def triplets(X: Home, basis: HomeArray, image: HomeArray, k: int, *, basis_is_left: bool) -> Triplets:
    """Return the first k triplets within the basis's span. `image` is X's product with the basis."""
    Z, rotation, values, right = thin_svd(X, image, k)
    if basis_is_left:
        U, rotation_U, V, rotation_V = basis, right.T, Z, rotation
    else:
        U, rotation_U, V, rotation_V = Z, rotation, basis, right.T
    V = times(derived(X, V), rotation_V.astype(V.dtype))
    signs = signs_of_columns(V)
    V = evaluated(np.multiply, V, like(V, signs))
    return Triplets(times(derived(X, U), (rotation_U * signs).astype(U.dtype), "lazy"), values, V)


def shortfall_message(error: float, tol: float, mend: str) -> str:
    return f"svd stopped short: a singular value may be off by {min(error, 1):.1g} of itself, not tol={tol:g}; {mend}"
