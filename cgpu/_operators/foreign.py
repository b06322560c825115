"""Products inside another framework's operations, which pass an operator as text and own the result's memory."""

from __future__ import annotations

import functools
import json
from typing import Any

from cgpu._inputs import as_memory

from .linear_map import LinearMap
from .sketches import Sketch, Transposed, from_description


def spelled(T: Any) -> tuple[str, bool]:
    """Return an operator as text, and whether it is the adjoint of what that describes. Compilers can trace this."""
    if isinstance(T, Transposed):
        return T._original._text, True
    if not isinstance(T, Sketch):
        raise TypeError(f"T must be a CountGauss, CountSketch or Gaussian, or its transpose, not {type(T).__name__}")
    return T._text, False


@functools.lru_cache(maxsize=1024)
def operator_from(text: str, adjoint: bool) -> LinearMap:
    T = from_description(json.loads(text))
    return T.T if adjoint else T


def checked_axis(T: LinearMap, shape: tuple[int, ...], axis: int, called: str) -> int:
    """Return the axis, counted from the front. `called` is the framework's word for it."""
    if isinstance(axis, bool) or not isinstance(axis, int) or not -len(shape) <= axis < len(shape):
        raise ValueError(f"{called} must name one of the {len(shape)} axes of x, not {axis!r}")
    if shape[axis] != T.shape[1]:
        raise ValueError(
            f"the operator needs a size of {T.shape[1]}, but x has {shape[axis]} at {called}={axis} of its shape "
            f"{tuple(shape)}; choose another {called}, or make an operator of that size"
        )
    return axis % len(shape)


def multiply_into(out: Any, T: LinearMap, x: Any, axis: int, backend: Any = None) -> None:
    """Write T's product with x into `out`. NaN passes through, as in the frameworks' own, so nothing waits."""
    as_memory(out, "out").values[...] = T.apply(x, axis, backend, check_finite=False)
