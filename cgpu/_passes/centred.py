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

from cgpu._base.matrix import Dense, Matrix, Sparse, to_host
from cgpu._base.types import Array, HomeArray

from .blocks import like
from .home import Home, Part, Pass, Place, Rows, add, derived, new_home
from .products import inner, times
from .quadratic import gram_matrix, normal_product
from .rows import block_height, entries_of, row_runs
from .statistics import moments
from .units import in_safe_unit

_HARMLESS = 16  # the squared norm of the means, over the total variance
_LARGE_MEAN = 4  # its square, over the column's variance; a fifth of such a column, at most, is zeros


def _shifted(part: Part, X: Matrix, shift: Array) -> Matrix:
    if isinstance(X, Dense):
        return Dense(X.values.astype(X.dtype, copy=False) - shift)
    xp, (values, rows, columns) = part.backend.xp, entries_of(X)
    moved = xp.flatnonzero(shift)
    here = shift[columns] != 0
    chosen = Sparse("coo", (X.shape[0], len(moved)), values[here], rows[here], np.searchsorted(moved, columns[here]))
    block = part.backend.expand(chosen) - shift[moved]
    down, across = xp.arange(block.size) // max(1, len(moved)), xp.tile(moved, len(block))
    pairs = (values[~here], block.ravel()), (rows[~here], down), (columns[~here], across)
    values, rows, columns = map(np.concatenate, pairs)
    return Sparse("coo", X.shape, values, rows, columns)


class _Shifted(Home):
    """`X - shift`, whose parts are blocks of the parts of X. With `transposed`, it is the transpose of that."""

    def __init__(self, X: Home, shift: np.ndarray, transposed: bool = False) -> None:
        self._X, self._shift, self._transposed = X, shift, transposed
        own = X.T if transposed else X
        super().__init__(own.matrix, own.setting)
        self.has_whole_rows, self.passes_are_costly = own.has_whole_rows, own.passes_are_costly
        self._own, self.workspace_bytes = own, own.workspace_bytes

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        transposed, count, sparse = self._transposed, len(by_rows), self.sparse

        def step(part: Part, *operands: Array) -> Any:
            shift, operands = (operands[0], operands[1:]) if transposed else (operands[-1], operands[:-1])
            (n, d), results = part.matrix.shape, []
            filled = (part.matrix.values.size + int(np.count_nonzero(shift)) * (d if transposed else n)) // n
            for rows, run in row_runs(part, part.matrix, block_height(filled if sparse else d)):
                block = _shifted(part, run.T, shift[rows, 0]).T if transposed else _shifted(part, run, shift[:, 0])
                piece = replace(part, matrix=block, top=part.top + rows.start, where=part.where.shifted(rows.start, 0))
                results.append(work.step(piece, *(operand[rows] for operand in operands[:count]), *operands[count:]))
                if len(results) > 1 and not (work.output and work.output.axis == 0):
                    results = [(add if work.output else work.combine)(*results)]
            return results[0] if len(results) == 1 else np.concatenate(results)

        shift, needs = self._shift[:, None], "cells" if work.needs == "sums" else work.needs
        operands = ([shift, *by_rows], by_columns) if transposed else (by_rows, [*by_columns, shift])
        return self._own.traverse(replace(work, step=step, needs=needs), *operands)

    def hold(self, array: HomeArray) -> HomeArray:
        return self._own.hold(array)

    def pin(self, array: HomeArray) -> HomeArray:
        return self._own.pin(array)

    def collect(self, array: HomeArray) -> Array:
        return self._own.collect(array)

    @functools.cached_property
    def T(self) -> _Shifted:
        return _Shifted(self._X, self._shift, not self._transposed)


def _two_moments(X: Home) -> np.ndarray:
    """The mean of each column, and the mean of its squares."""
    return moments(X)[[3, 1]] / X.shape[0]


@dataclass(frozen=True)
class Centre:
    """The column means are `shift + remainder`."""

    shift: np.ndarray
    """In X's dtype. It is zero in the columns that need none."""
    remainder: np.ndarray
    variances: np.ndarray


def centre_of(X: Home) -> tuple[Home, float, Centre]:
    """X over a unit in which its variances can be held, that unit, and the centre of the former."""
    X, unit, (means, second_moments) = in_safe_unit(X, _two_moments)
    shift, variances = np.zeros(len(means), X.dtype), np.maximum(second_moments - means**2, 0)
    if means @ means > _HARMLESS * variances.sum():
        shift = np.where(means**2 > _LARGE_MEAN * variances, means, 0).astype(X.dtype)
        means, second_moments = _two_moments(_Shifted(X, shift))
    return X, unit, Centre(shift, means, np.maximum(second_moments - means**2, 0))


class Centred:
    """`X - centre`, or with `transposed` its transpose, as products. Without a centre it is X itself."""

    def __init__(self, X: Home, centre: Centre | None, transposed: bool = False, many_passes: bool = False) -> None:
        own = (X.T if transposed else X).for_many_passes() if many_passes else X.T if transposed else X
        if centre is not None and centre.shift.any():
            own = _Shifted(own.T if transposed else own, centre.shift.astype(X.dtype, copy=False), transposed)
        self.home, self.shape, self._transposed = own, own.shape, transposed
        self._means, self.is_centred = None if centre is None else X.collect(centre.remainder), centre is not None
        self.cancelled = 0.0 if centre is None else float(scipy.linalg.norm(centre.remainder)) * X.shape[0] ** 0.5
        """The norm of the correction, whose rounding the products carry."""

    def in_single_precision(self, scale: float) -> Centred | None:
        """`scale` times this in float32, if that takes only a copy of a sparse matrix's values."""
        X = self.home.matrix
        if not isinstance(X, Sparse) or isinstance(self.home, _Shifted) or self.home.passes_are_costly:
            return None
        single = copy.copy(self)
        values = (X.values * scale).astype(np.float32)
        single.home = new_home(replace(X, values=values), self.home.setting).for_many_passes()
        single._means = None if self._means is None else self._means * scale
        return single

    def _of_features(self, X: Home, V: HomeArray, to: Place) -> HomeArray:
        """`X @ V` less what the means give, for an X whose columns are the features."""
        if self._means is None:
            return times(X, V, to)
        offset = inner(derived(X, V), self._means[:, None]).T.astype(V.dtype)

        def subtract(part: Part) -> Array:
            return part.matrix.values - part.put(offset)

        product = times(X, V, "lazy")
        return derived(X, product).run(Pass(subtract, Rows(0, V.shape[1], product.dtype, to)))

    def _less_mean(self, U: Array) -> Array:
        """The centred X's `X.T @ U` is that of X and this."""
        return U if self._means is None else U - np.ones_like(U[:, :1]).T @ U / len(U)  # quicker than `mean`

    def times(self, V: HomeArray, to: Place = "home") -> HomeArray:
        return times(self.home, self._less_mean(V), to) if self._transposed else self._of_features(self.home, V, to)

    def inner(self, U: HomeArray, to: Place = "home") -> HomeArray:
        return self._of_features(self.home.T, U, to) if self._transposed else inner(self.home, self._less_mean(U), to)

    @functools.cached_property
    def gram(self) -> np.ndarray:
        """It is formed once, and may overflow."""
        with np.errstate(over="ignore", invalid="ignore"):
            gram = gram_matrix(self.home)
            if self._means is not None and self._transposed:
                gram -= gram.mean(axis=0)
                gram -= gram.mean(axis=1, keepdims=True)
            elif self._means is not None:
                gram -= np.outer(self.shape[0] * (means := to_host(self._means)), means)
        return gram

    @functools.cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of the Gram matrix, the largest first, and its eigenvectors."""
        values, vectors = scipy.linalg.eigh(self.gram, driver="evd", check_finite=False)
        return values[::-1], vectors[:, ::-1]

    def gram_times(self, V: Array) -> Array:
        """`inner(times(V))`, in one pass where the home allows. V and the result are blocks of vectors."""
        X = self.home
        if self._means is None or self._transposed:
            table = np.concatenate([self._less_mean(V), np.zeros_like(V[:1])])
            return self._less_mean(normal_product(X, table)[:-1])
        means = like(V, self._means[:, None])
        product = normal_product(X, np.concatenate([V, -(means.T @ V)]))
        return product[:-1] - means * product[-1:]
