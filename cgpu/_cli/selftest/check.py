"""One check of the selftest: a computation, the backend that it runs on, and the result that it must give."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import BackendName
from cgpu.backends import _cuda


@dataclass(frozen=True)
class Target:
    """A backend, and the memory that its input is in."""

    backend: BackendName
    on_device: bool = False

    def put(self, X: Any) -> Any:
        return _cuda.to_device(X) if self.on_device else X

    def __str__(self) -> str:
        return f"{self.backend}, {'device' if self.on_device else 'host'} input"


def tolerance_for(dtype: Any) -> float:
    """The relative error that rounding may cause in a long sum."""
    return 1000 * float(np.finfo(dtype).eps)


@dataclass
class Comparison:
    name: str
    compute: Callable[[Target], Sequence[Any]]
    tolerance: float
    """For each result, relative to its largest entry."""
    reference: Callable[[], Sequence[Any]] | None = None
    """Gives the right results. By default they are the numpy backend's."""

    @functools.cached_property
    def _expected(self) -> Sequence[Any]:
        return self.reference() if self.reference else self.compute(Target("numpy"))

    def failure(self, target: Target) -> str | None:
        """What goes wrong on that target, if anything does."""
        try:
            results = [to_host(each) if hasattr(each, "get") else np.asarray(each) for each in self.compute(target)]
            pairs = list(zip(results, map(np.asarray, self._expected), strict=True))
        except Exception as problem:  # whatever it is, it belongs in the report
            return f"{type(problem).__name__}: {' '.join(str(problem).split())}"
        for result, expected in pairs:
            if result.shape != expected.shape:
                return f"shape {result.shape} in place of {expected.shape}"
            error = np.abs(result - expected).max() / (np.abs(expected).max() or 1)
            if not error <= self.tolerance:
                return f"relative error {error:.2g}"
        return None
