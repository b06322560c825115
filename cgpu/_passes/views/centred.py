"""X less its column means, which is never formed.

A correction of rank one after each product does it, but cancels where the means dwarf the spread. Columns for
which that matters are instead shifted entry by entry. Their zeros are few, or their spread would be large.
"""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from cgpu._base.matrix import to_host
from cgpu._base.types import Array, HomeArray
from cgpu._passes.dense.blocks import like
from cgpu._passes.dense.formulas import cast, column_sums, evaluated, joined, on_device, same
from cgpu._passes.home import Home, Part, Pass, Place, Rows, derived, has_cpu_kernels
from cgpu._passes.products import inner, times
from cgpu._passes.quadratic import gram_matrix, normal_product

from .adjusted import adjusted


@dataclass(frozen=True)
class Centre:
    """The column means are `shift + remainder`."""

    shift: np.ndarray
    """The part that is subtracted entry by entry, in X's dtype. It is zero in the columns that need none."""
    remainder: np.ndarray
    variances: np.ndarray


class Centred:
    """`X - centre`, or with `transposed` its transpose, as products. Without a centre it is X itself."""

    def __init__(self, X: Home, centre: Centre | None, *, transposed: bool = False, many_passes: bool = False) -> None:
        own = X if centre is None or not centre.shift.any() else adjusted(X, centre.shift)
        own = own.T if transposed else own
        own = own.for_many_passes() if many_passes else own
        self.home, self.shape, self._transposed = own, own.shape, transposed
        self.is_centred = centre is not None
        self._means = None if centre is None else X.collect(centre.remainder)
        self.cancelled = 0.0 if centre is None else float(scipy.linalg.norm(centre.remainder)) * X.shape[0] ** 0.5
        """The norm of the correction, whose rounding the products carry."""

    def in_single_precision(self) -> Centred | None:
        """This for products with float32 vectors, where those are quicker. Only a small X, or a GPU's, is copied."""
        if not (self.home.sparse and self.home.has_whole_rows):
            return None
        single = copy.copy(self)
        single.home = X = self.home.for_many_passes(single=True)
        # Those kernels round X's values as they read them.
        return single if X.dtype == np.float32 or has_cpu_kernels(X) else None

    def _of_features(self, X: Home, V: HomeArray, to: Place) -> HomeArray:
        """`X @ V` less what the means give, for an X whose columns are the features."""
        if self._means is None:
            return times(X, V, to)
        offset = inner(derived(X, V), self._means[:, None]).T
        offset = cast(offset, V.dtype)

        def subtract(part: Part) -> Array:
            return evaluated(np.subtract, part.matrix.values, part.put(offset))

        product = times(X, V, "lazy")
        return derived(X, product).run(Pass(subtract, Rows(0, V.shape[1], product.dtype, to)))

    def _less_mean(self, U: Array) -> Array:
        """U less its column means. Its product with `X.T` is U's product with the centred `X.T`."""
        if self._means is None:
            return U
        sums = column_sums(same, U) if on_device(U) else np.ones_like(U[:, :1]).T @ U  # quicker than `sum`
        return evaluated(lambda U, sums, n: U - sums / n, U, sums, len(U))

    def times(self, V: HomeArray, to: Place = "home") -> HomeArray:
        return times(self.home, self._less_mean(V), to) if self._transposed else self._of_features(self.home, V, to)

    def inner(self, U: HomeArray, to: Place = "home") -> HomeArray:
        return self._of_features(self.home.T, U, to) if self._transposed else inner(self.home, self._less_mean(U), to)

    @functools.cached_property
    def gram(self) -> np.ndarray:
        """The Gram matrix of the columns. It is formed once, and may overflow."""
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
            table = joined([self._less_mean(V), np.zeros_like(V[:1])])
            return self._less_mean(normal_product(X, table)[:-1])
        means = like(V, self._means[:, None])
        product = normal_product(X, joined([V, evaluated(np.negative, means.T @ V)]))
        return evaluated(lambda product, means, sums: product - means * sums, product[:-1], means, product[-1:])
