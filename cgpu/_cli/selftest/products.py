"""Checks of the operators' products against the explicit matrix."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.faults import NotFinite
from cgpu._base.generator import Projection
from cgpu._operators import CountGauss
from cgpu._operators.linear_map import LinearMap

from .check import Comparison, Target, tolerance_for

_COLUMNS, _M = 12, 16
FORMS: dict[str, Any] = {
    "C": np.array,
    "Fortran": np.asfortranarray,
    "CSR": sp.csr_array,
    "CSC": sp.csc_array,
    "COO": sp.coo_array,
}


def _check(name: str, T: LinearMap, X: Any, explicit: np.ndarray, *, deterministic: bool = False) -> Comparison:
    def compute(target: Target) -> list[Any]:
        return [T.apply(target.put(X), backend=target.backend, deterministic=deterministic)]

    tolerance = tolerance_for(np.promote_types(X.dtype, np.float32))
    return Comparison(name, compute, tolerance, reference=lambda: [explicit @ X.astype(float)])


def _finds_nan(T: LinearMap, X: np.ndarray, target: Target) -> list[int]:
    spoilt = X.copy()
    spoilt[-1, -1] = np.nan
    try:
        T.apply(target.put(spoilt), backend=target.backend)
    except NotFinite:
        return [1]
    raise AssertionError("a NaN in X went unnoticed")


def checks(rows: int) -> Iterator[Comparison]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, _COLUMNS)) * (rng.random((rows, _COLUMNS)) < 0.5)
    as_form: Callable[[str, str], Any] = functools.cache(lambda form, dtype: FORMS[form](X.astype(dtype)))
    for route, buckets, nonzeros in (("scatter", 40, 1), ("fused", 2**40, 1), ("stacked", 4000, 3)):
        T = CountGauss(_M, rows, buckets, seed=1, nonzeros=nonzeros)
        assert isinstance(T._recipe, Projection)
        explicit = T._recipe.columns(np.arange(rows), np.dtype(float)).T
        for form, dtype in itertools.product(FORMS, ("float64", "float32")):
            yield _check(f"{route}, {form}, {dtype}", T, as_form(form, dtype), explicit)
        yield _check(f"{route}, C, float16", T, as_form("C", "float16"), explicit)
        yield _check(f"{route}, deterministic", T, as_form("CSR", "float64"), explicit, deterministic=True)
        yield _check(f"{route}, adjoint", T.T, X[:_M], explicit.T)
        yield _check(f"{route}, adjoint, CSR", T.T, sp.csr_array(X[:_M]), explicit.T)
    yield Comparison("NaN is found", functools.partial(_finds_nan, T, X), 0, reference=lambda: [1])
