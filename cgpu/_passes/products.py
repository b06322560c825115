"""Linear passes. Their results have a row for each row or column of X, and go where `to` says."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cgpu._base.chunked import Chunked
from cgpu._base.faults import Location, NotFinite, overflow_message
from cgpu._base.matrix import Dense, Matrix, to_host, working_dtype
from cgpu._base.types import Array, HomeArray
from cgpu._operators import Sketch
from cgpu._operators.linear_map import LinearMap, multiply_chunked
from cgpu.backends import Execution
from cgpu.backends._protocol import Backend

from .dense.formulas import assign, cast, column_sums, evaluated
from .fusion import fused
from .home import Home, Part, Pass, Place, Rows, Setting, derived, new_home
from .rows import narrowed


def sketch_of_part(T: Sketch, part: Part, axis: int, precise: bool = False, check_finite: bool = True) -> Array:
    """A part's share of the product with T along an axis."""
    block = T._block((part.top, part.left)[axis], part.matrix.shape[axis])
    part = replace(part, matrix=replace(part.matrix, precise=True)) if precise else part
    return part.product(partial(block._product, part.backend), axis, T.shape[0], check_finite)


def sketch(
    X: Home, T: Sketch, axis: int = 0, to: Place = "memory", *, precise: bool = False, check_finite: bool = True
) -> HomeArray:
    """`T @ X`, or `X @ T.T`. If `precise`, it is summed in float64."""
    output = Rows(1 - axis, T.shape[0], working_dtype(X.dtype, precise), to)
    result = X.run(Pass(partial(sketch_of_part, T, axis=axis, precise=precise, check_finite=check_finite), output))
    return result if axis else result.T


def _multiply(X: Home, V: HomeArray, axis: int, to: Place, *, check: bool, precise: bool = False) -> HomeArray:
    dtype = X.dtype if V.dtype == X.dtype and not precise else np.dtype(np.float64)
    width = V.shape[1]

    def step(part: Part, operand: Array) -> Array:
        def product(real: Matrix) -> Array:
            narrow, table = narrowed(real.T, operand)
            return part.backend.multiply(narrow.T, cast(table, dtype)).T

        return cast(part.product(product, axis, width, check), dtype)

    work = Pass(step, Rows(1 - axis, width, dtype, to))
    return X.run(work, by_columns=[V]) if axis else X.run(work, by_rows=[V])


def inner(X: Home, V: HomeArray, to: Place = "memory", *, check: bool = True, precise: bool = False) -> HomeArray:
    """`X.T @ V`. It is summed in float64 if it is `precise`, or if either is not float32.

    The `check` for NaN waits for a device, so a loop may prefer to check its own results.
    """
    return _multiply(X, V, 0, to, check=check, precise=precise)


def times(X: Home, V: HomeArray, to: Place = "memory", *, check: bool = True, precise: bool = False) -> HomeArray:
    """`X @ V`, otherwise as `inner`."""
    return _multiply(X, V, 1, to, check=check, precise=precise)


def columns(X: Home, indices: np.ndarray, to: Place = "memory", *, check: bool = True) -> HomeArray:
    """A few of X's columns, as a dense array."""
    dtype = X.dtype

    def step(part: Part) -> Array:
        (n, d), xp, local = part.matrix.shape, part.backend.xp, indices - part.left
        if not isinstance(part.matrix, Dense):
            selector = assign(xp.empty((d, len(indices)), dtype), np.equal, range(d), local[None])
            return part.product(lambda real: part.backend.multiply(real, selector).T, 1, len(indices), check)
        here = np.flatnonzero((local >= 0) & (local < d))
        found = part.matrix.values[:, part.put(local[here])].astype(dtype, copy=False)
        found = part.checked(found) if check else found
        if len(here) == len(indices):
            return found
        out = xp.zeros((n, len(indices)), dtype)
        out[:, part.put(here)] = found
        return out

    return X.run(Pass(step, Rows(0, len(indices), dtype, to)))


@fused("normal residual")
def normal_residual_of(backend: Backend, X: Matrix, x: Array, b: Array | None) -> tuple[Array, Array]:
    """`normal_residual` of a matrix in one memory, in float64."""
    residual = evaluated(np.subtract, 0.0 if b is None else b, backend.multiply(X.T, x))
    return backend.multiply(X, residual), column_sums(np.square, residual)


def normal_residual(X: Home, x: np.ndarray, b: Array | None = None) -> tuple[np.ndarray, np.ndarray]:
    """For r = b − X @ x: `X.T @ r`, and the squared norms of r's columns. None stands for zeros."""
    sides, float64 = [] if b is None else [b], np.dtype(np.float64)

    def in_one_pass(part: Part, b: Array | None = None) -> np.ndarray:
        if not part.matrix.values.size:
            return np.vstack([0 * x, np.zeros(x.shape[1]) if b is None else to_host(column_sums(np.square, b))])
        return to_host(np.vstack(normal_residual_of(part.backend, part.matrix, part.put(x), b)))

    def subtract(part: Part, b: Array = 0) -> Array:
        return b - part.matrix.values

    def squared_norms(part: Part) -> np.ndarray:
        return to_host(column_sums(np.square, part.matrix.values))

    if X.has_whole_rows:
        stacked = X.run(Pass(in_one_pass, needs="rows"), sides)
        return stacked[:-1], stacked[-1]
    fitted = derived(X, times(X, x, "lazy"))
    residual = fitted.run(Pass(subtract, Rows(0, x.shape[1], float64, "home"), needs="rows"), sides)
    return inner(X, residual, "host"), derived(X, residual).run(Pass(squared_norms, needs="rows"))


@multiply_chunked.register
def _multiply_chunked(X: Chunked, T: LinearMap, axis: int, execution: Execution, check_finite: bool) -> Any:
    with new_home(X, Setting(execution, Location())) as home:
        if isinstance(T, Sketch):
            result = sketch(home, T, axis, "lazy", check_finite=check_finite)
            if getattr(X, "lazy", False):
                return result
        else:  # an adjoint, whose short side is that of X

            def step(part: Part) -> Array:
                return part.product(partial(T._product, part.backend), 1, T.shape[0], check_finite)

            result = (home if axis else home.T).run(Pass(step, Rows(0, T.shape[0], X.dtype), needs="rows"))
            result = result if axis else result.T
        result = home.collect(result)
    if check_finite and not np.isfinite(result).all():  # each part's own sums were finite
        raise NotFinite(overflow_message("X", X.dtype))
    return result
