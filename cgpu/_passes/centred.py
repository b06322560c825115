"""X less its column means, which is never formed.

A correction of rank one after each product does it, but cancels where the means dwarf the spread. Columns for
which that matters are instead shifted entry by entry, a block at a time. Their zeros are few, or their spread
would be large, so sparse X stays sparse.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from .._base.matrix import Array, Dense, Matrix, Sparse
from .home import Home, Kept, Part, Pass, add, derived, fetch, house
from .products import inner, times
from .quadratic import gram_matrix, normal_product
from .rows import block_height, entries_of, row_runs
from .units import in_safe_unit

_HARMLESS = 16  # the squared norm of the means, over the total variance
_LARGE_MEAN = 4  # its square, over the column's variance; a fifth of such a column, at most, is zeros


def _shifted(part: Part, X: Matrix, shift: Array) -> Matrix:
    if isinstance(X, Dense):
        return Dense(X.values.astype(X.dtype, copy=False) - shift)
    xp, (values, rows, columns) = part.backend.xp, entries_of(X)
    moved = xp.flatnonzero(shift)
    here = shift[columns] != 0
    chosen = Sparse(
        "coo", (X.shape[0], len(moved)), values[here], rows[here], np.searchsorted(moved, columns[here])
    )
    block = part.backend.expand(chosen) - shift[moved]
    down, across = xp.arange(block.size) // max(1, len(moved)), xp.tile(moved, len(block))
    pairs = (values[~here], block.ravel()), (rows[~here], down), (columns[~here], across)
    values, rows, columns = map(np.concatenate, pairs)
    return Sparse("coo", X.shape, values, rows, columns)


class _Shifted(Home):
    """`X - shift`, whose parts are blocks of the parts of X. With `turned`, it is the transpose of that."""

    def __init__(self, X: Home, shift: np.ndarray, turned: bool = False) -> None:
        self._X, self._shift, self._turned = X, shift, turned
        own = X.T if turned else X
        super().__init__(own.matrix, own.setting)
        self.rows_are_at_hand, self.passes_are_dear = own.rows_are_at_hand, own.passes_are_dear
        self._own = own

    def run(self, work: Pass, by_rows: Sequence[Array] = (), by_columns: Sequence[Array] = ()) -> Any:
        turned, count, sparse = self._turned, len(by_rows), self.sparse

        def step(part: Part, *shares: Array) -> Any:
            shift, shares = (shares[0], shares[1:]) if turned else (shares[-1], shares[:-1])
            (n, d), results = part.matrix.shape, []
            filled = (part.matrix.values.size + int(np.count_nonzero(shift)) * (d if turned else n)) // n
            for rows, run in row_runs(part, part.matrix, block_height(filled if sparse else d)):
                block = (
                    _shifted(part, run.T, shift[rows, 0]).T if turned else _shifted(part, run, shift[:, 0])
                )
                piece = replace(
                    part, matrix=block, top=part.top + rows.start, where=part.where.shifted(rows.start, 0)
                )
                results.append(work.step(piece, *(share[rows] for share in shares[:count]), *shares[count:]))
                if len(results) > 1 and not (work.kept and work.kept.axis == 0):
                    results = [(add if work.kept else work.combine)(*results)]
            return results[0] if len(results) == 1 else np.concatenate(results)

        shift, needs = self._shift[:, None], "cells" if work.needs == "sums" else work.needs
        shares = ([shift, *by_rows], by_columns) if turned else (by_rows, [*by_columns, shift])
        return self._own.run(replace(work, step=step, needs=needs), *shares)

    def hold(self, array: Array) -> Array:
        return self._own.hold(array)

    def pin(self, array: Array) -> Array:
        return self._own.pin(array)

    def collect(self, array: Array) -> Array:
        return self._own.collect(array)

    @functools.cached_property
    def T(self) -> _Shifted:
        return _Shifted(self._X, self._shift, not self._turned)


def _means_and_squares(X: Home) -> np.ndarray:
    """Of each column, both divided by the number of rows."""

    def step(part: Part) -> Array:
        ones = part.backend.xp.ones((part.matrix.shape[0], 1))
        sums = part.product(lambda real: part.backend.multiply(real, ones).T, 0, 1)
        squares = part.product(lambda real: part.backend.moments(real)[1:2], 0, 1)
        return np.concatenate([sums, squares], axis=1).astype(np.float64, copy=False)

    return fetch(X, X.run(Pass(step, Kept(1, 2, np.dtype(np.float64)), needs="cells"))).T / X.shape[0]


@dataclass(frozen=True)
class Centre:
    """The column means are `shift + remainder`."""

    shift: np.ndarray
    """In X's dtype. It is zero in the columns that need none."""
    remainder: np.ndarray
    variances: np.ndarray


def centre_of(X: Home) -> tuple[Home, float, Centre]:
    """X over a unit in which its variances can be held, that unit, and the centre of the former."""
    X, unit, (means, squares) = in_safe_unit(X, _means_and_squares)
    shift, variances = np.zeros(len(means), X.dtype), np.maximum(squares - means**2, 0)
    if means @ means > _HARMLESS * variances.sum():
        shift = np.where(means**2 > _LARGE_MEAN * variances, means, 0).astype(X.dtype)
        means, squares = _means_and_squares(_Shifted(X, shift))
    return X, unit, Centre(shift, means, np.maximum(squares - means**2, 0))


class Centred:
    """`X - centre`, or with `turned` its transpose, as products. Without a centre it is X itself."""

    def __init__(
        self, X: Home, centre: Centre | None, turned: bool = False, many_passes: bool = False
    ) -> None:
        own = (X.T if turned else X).for_many_passes() if many_passes else X.T if turned else X
        if centre is not None and centre.shift.any():
            own = _Shifted(own.T if turned else own, centre.shift.astype(X.dtype, copy=False), turned)
        self.home, self.shape, self._turned = own, own.shape, turned
        self._means, self.is_centred = None if centre is None else centre.remainder, centre is not None
        self.cancelled = (
            0.0 if centre is None else float(scipy.linalg.norm(centre.remainder)) * X.shape[0] ** 0.5
        )
        """The norm of the correction, whose rounding the products carry."""

    def in_single_precision(self, scale: float) -> Centred | None:
        """`scale` times this in float32, if that takes only a copy of a sparse matrix's values."""
        X = self.home.matrix
        if not isinstance(X, Sparse) or isinstance(self.home, _Shifted):
            return None
        single = copy.copy(self)
        single.home = house(replace(X, values=(X.values * scale).astype(np.float32)), self.home.setting)
        single._means = None if self._means is None else self._means * scale
        return single

    def _of_features(self, X: Home, V: Array) -> Array:
        """`X @ V` less what the means give, for an X whose columns are the features."""
        if self._means is None:
            return times(X, V)
        offset = X.collect(inner(derived(X, V), self._means[:, None])).T.astype(V.dtype)

        def subtract(part: Part) -> Array:
            return part.matrix.values - part.put(offset)

        product = times(X, V)
        return derived(X, product).run(Pass(subtract, Kept(0, V.shape[1], product.dtype)))

    def _less_mean(self, U: Array) -> Array:
        """The centred X's `X.T @ U` is that of X and this."""
        return U if self._means is None else U - np.ones_like(U[:, :1]).T @ U / len(U)  # quicker than `mean`

    def times(self, V: Array) -> Array:
        return times(self.home, self._less_mean(V)) if self._turned else self._of_features(self.home, V)

    def inner(self, U: Array) -> Array:
        return self._of_features(self.home.T, U) if self._turned else inner(self.home, self._less_mean(U))

    def gram(self) -> np.ndarray:
        squares = gram_matrix(self.home)
        if self._means is not None and self._turned:
            squares -= squares.mean(axis=0)
            squares -= squares.mean(axis=1, keepdims=True)
        elif self._means is not None:
            squares -= np.outer(self.shape[0] * self._means, self._means)
        return squares

    def gram_times(self, V: Array) -> Array:
        """`inner(times(V))`, in one pass where the home allows. Both are where `home.collect` puts things."""
        X = self.home
        if self._means is None or self._turned:
            table = np.concatenate([self._less_mean(V), 0 * V[:1]])
            return self._less_mean(normal_product(X, table)[:-1])
        means = X.collect(self._means.astype(V.dtype)[:, None])
        product = normal_product(X, np.concatenate([V, -(means.T @ V)]))
        return product[:-1] - means * product[-1:]
