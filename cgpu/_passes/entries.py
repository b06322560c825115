"""Fused operations on the entries of a CSR and the lines of a table that their columns name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cgpu._base.matrix import Dense, Matrix, Sparse, spans
from cgpu._base.types import Array
from cgpu.backends._protocol import Backend

from .dense.formulas import as_row_major, assign, cast, evaluated, same
from .fusion import fused

Task = TypeVar("Task")
Result = TypeVar("Result")

_CELLS_AT_ONCE = 2**18


@fused("independent calls")
def independent_calls(backend: Backend, function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """The function's result for each task. A backend may make the calls on several threads."""
    return [function(task) for task in tasks]


def products_at(U: Array, V: Array, rows: Array, columns: Array) -> Array:
    """`(U @ V.T)[rows, columns]`, on the host."""
    out = np.empty(len(rows), U.dtype)
    for start, stop in spans(len(rows), _CELLS_AT_ONCE // U.shape[1]):
        out[start:stop] = np.einsum("ij,ij->i", U[rows[start:stop]], V[columns[start:stop]])
    return out


@fused("fitted entries")
def fitted_entries(backend: Backend, X: Sparse, U: Array, V: Array) -> Array:
    """`U @ V.T` at each entry of a checked CSR, in U's dtype. X's values are not used."""
    return products_at(U, V, *X.coordinates())


def fitted_values(backend: Backend, X: Matrix, U: Array, V: Array) -> Array:
    """`U @ V.T` at each of X's stored values."""
    return fitted_entries(backend, X, U, V) if isinstance(X, Sparse) else U @ V.T


def _over_squares(x: Array, fitted: Array) -> Array:
    is_used = fitted > 0
    return x * is_used / (divisor := np.where(is_used, fitted, 1)) / divisor


@fused("row grams")
def row_grams(backend: Backend, X: Matrix, table: Array, U: Array | None, is_wanted: Array) -> Array:
    """For each row of a nonnegative X, the sum of x·t·tᵀ over its entries x and their lines t of the table, flattened.

    With U, each x is first divided by the square of its fitted value in `U @ table.T`, and is left out if that is zero.
    All is in float64. Sparse X is a checked CSR. Rows that are not wanted may be left as zeros.
    """
    n, k = X.shape[0], table.shape[1]
    values = X.values if U is None else evaluated(_over_squares, X.values, fitted_values(backend, X, U, table))
    X, out = replace(X, values=cast(values, np.float64)), backend.xp.empty((n, k, k))
    if len(table) * k * k <= _CELLS_AT_ONCE:  # for a few samples, one wide product costs less than k narrow ones
        lines = (table[:, :, None] * table[:, None]).reshape(-1, k * k)
        return X.values @ lines if isinstance(X, Dense) else as_row_major(backend.multiply(X.T, lines), out.dtype)
    for j in range(k):
        lines = evaluated(np.multiply, table[:, : j + 1], table[:, j : j + 1])
        sums = X.values @ lines if isinstance(X, Dense) else backend.multiply(X.T, lines)
        assign(out[:, j, : j + 1], same, sums)
        assign(out[:, : j + 1, j], same, sums)
    return out.reshape(n, k * k)
