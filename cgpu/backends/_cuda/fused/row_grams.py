"""A small Gram matrix for each row of a CSR, a Newton step with each, and the fitted values at a CSR's entries."""

from __future__ import annotations

from dataclasses import replace

import cupy
import numpy as np

from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda.multiply.row_sums import RowWalk
from cgpu.backends._cuda.runtime.formulas import converted, evaluate
from cgpu.backends._cuda.runtime.launch import blocks_for, launch
from cgpu.backends._protocol import Backend

_FLOAT64 = np.dtype(np.float64)


def fitted_entries(_: Backend, X: Sparse, U: DeviceArray, V: DeviceArray) -> DeviceArray:
    rows, out = RowWalk(X, U.dtype), cupy.empty(len(X.values), U.dtype)
    factors = converted(U, U.dtype), converted(V, U.dtype), U.shape[1]
    launch("fitted_entries", rows.types, blocks_for(len(out)), rows.struct, *factors, out)
    return out


def _over_squares(x: DeviceArray, fitted: DeviceArray) -> DeviceArray:
    return np.where(fitted > 0, x / fitted / fitted, 0)


def row_grams(
    backend: Backend, X: Matrix, table: DeviceArray, U: DeviceArray | None, is_wanted: DeviceArray
) -> DeviceArray:
    if not isinstance(X, Sparse):
        return NotImplemented
    if U is not None:
        X = replace(X, values=evaluate(_over_squares, [X.values, fitted_entries(backend, X, U, table)], _FLOAT64))
    n, k = X.shape[0], table.shape[1]
    rows, out, across = RowWalk(X, _FLOAT64), cupy.zeros((n, k * k)), blocks_for(k, 2)
    blocks = blocks_for(n * across * (across + 1) // 2)
    launch("row_grams", rows.types, blocks, rows.struct, converted(table, _FLOAT64), k, is_wanted, out)
    return out


def newton_steps(
    _: Backend, grams: DeviceArray, diagonal: DeviceArray, right: DeviceArray, point: DeviceArray,
    is_wanted: DeviceArray,
) -> tuple[DeviceArray, DeviceArray]:  # fmt: skip
    k, n = diagonal.shape
    results, arrays = (
        (cupy.zeros((k, n)), cupy.zeros(n)),
        [converted(each, _FLOAT64) for each in (grams, diagonal, right, point)],
    )
    launch(
        "newton_steps",
        (_FLOAT64,),
        blocks_for(n),
        *arrays,
        is_wanted,
        n,
        k,
        cupy.empty((k * (k + 1) // 2, n)),
        *results,
    )
    return results
