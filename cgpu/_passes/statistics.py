"""Passes that sum something over the entries."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from cgpu._base.matrix import Dense, Matrix, Sparse
from cgpu._base.types import Array
from cgpu.backends import without_repeats
from cgpu.backends._protocol import Backend

from .dense.formulas import evaluated
from .fusion import fused
from .home import Home, Part, Pass, Place, Rows
from .rows import block_height, dense_rows, runs_of_rows

_ENTRIES_AT_ONCE = 2**20


class Moments(NamedTuple):
    """Sums over each column of X, in float64. Entries that are stored more than once are added up first."""

    absolute_sums: Array
    squared_norms: Array
    negative_squares: Array
    """The sums of min(x, 0)²."""
    sums: Array


_TERMS: tuple[Callable[..., Any], ...] = (np.abs, np.square, lambda x: np.square(np.minimum(x, 0)), np.asarray)


def _pieces_without_repeats(X: Matrix) -> Iterator[tuple[int, Matrix]]:
    """Pieces of bounded size, each with its first column. No cell has entries in two of them."""
    if isinstance(X, Dense):
        return ((left, piece) for _, left, piece in X.pieces(_ENTRIES_AT_ONCE))
    if X.layout == "coo":
        return iter([(0, without_repeats(X))])
    lines = X if X.layout == "csr" else X.T
    height = max(_ENTRIES_AT_ONCE, lines.shape[1]) * lines.shape[0] // max(1, len(X.values))
    runs = ((rows.start, without_repeats(cast(Sparse, run))) for rows, run in runs_of_rows(lines, height))
    return ((0, run) if X.layout == "csr" else (start, run.T) for start, run in runs if run.values.size)


@fused("moments")
def moments_of(backend: Backend, X: Matrix) -> Array:
    """The `Moments` of a matrix in one memory, as the rows of one array. A GPU always has a kernel for them."""
    out = np.zeros((len(_TERMS), X.shape[1]))
    for left, piece in _pieces_without_repeats(X):
        values, width = piece.values.astype(np.float64, copy=False), piece.shape[1]
        for sums, term in zip(out[:, left : left + width], _TERMS, strict=True):
            if isinstance(piece, Dense):
                sums += np.ones(piece.shape[0]) @ term(values)
            elif piece.layout == "csc":
                filled = np.flatnonzero(np.diff(piece.columns))
                sums[filled] += np.add.reduceat(term(values), piece.columns[filled])
            else:
                sums += np.bincount(piece.columns, term(values), width)
    return out


def moments(X: Home, to: Place = "host", *, check: bool = True) -> Moments:
    """The moments of X's columns, from one pass."""

    def step(part: Part) -> Array:
        return part.product(partial(moments_of, part.backend), 0, len(_TERMS), check).astype(np.float64, copy=False)

    return Moments(*X.run(Pass(step, Rows(1, len(_TERMS), np.dtype(np.float64), to), needs="cells")).T)


def missing_counts(X: Home) -> Array:
    """The number of NaN in each column, in the memory that results go to."""

    def step(part: Part) -> Array:
        flags = evaluated(np.not_equal, part.matrix.values, part.matrix.values, dtype=np.float32)
        ones, X = part.backend.xp.ones((part.matrix.shape[0], 1)), replace(part.matrix, values=flags)
        return part.backend.multiply(X, ones) if flags.size else part.backend.xp.zeros((X.shape[1], 1))

    return X.run(Pass(step, Rows(1, 1, np.dtype(np.float64), "memory")))[:, 0]


def stored_entries(X: Home) -> int:
    """The number of X's stored entries. Counting takes a pass only if X is sparse."""
    return X.run(Pass(lambda part: part.matrix.values.size)) if X.sparse else X.shape[0] * X.shape[1]


def effective_nonzeros(X: Home) -> np.ndarray:
    """(Σx²)² / Σx⁴ of each row: the number of its entries, if they are equal. It is 0 for a row of zeros."""

    def step(part: Part) -> Array:
        out = part.backend.xp.zeros((part.matrix.shape[0], 2))
        height = block_height(part.matrix.values.size // part.matrix.shape[0])
        for rows, run in runs_of_rows(part.matrix, height):
            if run.values.size:
                run = without_repeats(run) if isinstance(run, Sparse) else run
                squares = replace(run, values=np.square(run.values.astype(np.float64)))
                out[rows] = moments_of(part.backend, squares.T)[:2].T
        return out

    squares, fourth_powers = X.run(Pass(step, Rows(0, 2, np.dtype(np.float64), "host"), needs="rows")).T
    return squares**2 / np.where(fourth_powers, fourth_powers, np.inf)


def misfit(X: Home, W: Array, H: Array) -> float:
    """‖X − WH‖², entry by entry."""

    def step(part: Part, W: Array, Ht: Array) -> float:
        return sum(float(np.square(block - W[rows] @ Ht.T).sum()) for rows, block in dense_rows(part))

    return X.run(Pass(step, needs="cells"), [W], [H.T])
