"""Check each available backend against the explicit matrix, and print a report fit for a bug ticket."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.matrix import to_host
from cgpu._operators import CountGauss
from cgpu.backends import NAMES, _cuda, why_unavailable

from .info import version_lines

_ROWS, _COLUMNS, _M = 3000, 12, 16

Check = tuple[str, Any, Any, bool, np.ndarray]

EXAMPLE = "cgpu selftest --backend numba"


def _checks() -> Iterator[Check]:
    """Name, operator, input, whether deterministic, and the product with the reference's explicit matrix."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((_ROWS, _COLUMNS)) * (rng.random((_ROWS, _COLUMNS)) < 0.5)
    forms: dict[str, Any] = {
        "C": np.array,
        "Fortran": np.asfortranarray,
        "CSR": sp.csr_array,
        "CSC": sp.csc_array,
        "COO": sp.coo_array,
    }
    for route, buckets, nonzeros in (("scatter", 40, 1), ("fused", 2**40, 1), ("stacked", 4000, 3)):
        T = CountGauss(_M, _ROWS, buckets, seed=1, nonzeros=nonzeros)
        explicit = T._recipe.columns(np.arange(_ROWS), np.dtype(float)).T  # type: ignore[union-attr]
        for (name, form), dtype in itertools.product(forms.items(), ("float64", "float32")):
            yield f"{route}, {name}, {dtype}", T, form(X.astype(dtype)), False, explicit @ X
        yield f"{route}, deterministic", T, sp.csr_array(X), True, explicit @ X
        yield f"{route}, adjoint", T.T, X[:_M], False, explicit.T @ X[:_M]


def _failure(check: Check, backend: str, on_device: bool) -> str | None:
    _, T, X, deterministic, expected = check
    try:
        result = to_host(T.apply(_cuda.to_device(X) if on_device else X, backend=backend, deterministic=deterministic))
        error = np.abs(result - expected).max() / np.abs(expected).max()
    except Exception as problem:  # whatever it is, it belongs in the report
        return f"{type(problem).__name__}: {' '.join(str(problem).split())}"
    return None if error < 200 * np.finfo(X.dtype).eps else f"relative error {error:.2g}"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=NAMES, help="check only this one, and fail if it is unavailable")


def run(arguments: argparse.Namespace) -> int:
    print(*version_lines(), sep="\n", flush=True)
    checks, failed = list(_checks()), False
    for backend in [arguments.backend] if arguments.backend else NAMES:
        if reason := why_unavailable(backend):
            print(f"{backend}: not checked: {reason}")
            failed |= backend == arguments.backend
            continue
        if backend == "cuda":
            print(f"device: {_cuda.describe_device()}")
        for on_device in (False, True) if backend == "cuda" else (False,):
            failures = {check[0]: text for check in checks if (text := _failure(check, backend, on_device))}
            where = "device" if on_device else "host"
            print(
                f"{backend}, {where} input: {len(checks) - len(failures)} of {len(checks)} checks passed",
                flush=True,
            )
            for name, text in failures.items():
                print(f"  FAILED {name}: {text}")
            failed |= bool(failures)
    print("selftest FAILED" if failed else "selftest passed")
    return int(failed)
