"""Checks of scalar arguments, shared by the whole interface."""

from __future__ import annotations

import numbers
import secrets
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from .types import Seed

LARGEST_SIZE = 2**62


def check_count(name: str, value: Any, least: int = 1, most: int = LARGEST_SIZE) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not least <= int(value) <= most:
        limit = {LARGEST_SIZE: "2**62", 2**64 - 1: "2**64 - 1"}.get(most, most)
        raise ValueError(f"{name} must be at least {least} and at most {limit}, not {value}")
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise ValueError(f"{name} must be a number above 0 and at most 1, not {value!r}")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_axis(axis: Any) -> int:
    if type(axis) is int and 0 <= axis <= 1:  # spares small products the slow test of an abstract class
        return axis
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral) or axis not in (0, 1, -1, -2):
        raise ValueError(f"axis must be 0 (reduce the rows) or 1 (reduce the columns), not {axis!r}")
    return int(axis) % 2


def resolve_seed(seed: Seed) -> int:
    """The integer that remakes an operator. A NumPy generator is advanced by one draw."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(8), "little") >> 1
    if not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer, None, or a NumPy Generator or RandomState, not {seed!r}")
    return check_count("seed", seed, 0, 2**64 - 1)


def check_counts(name: str, given: Any) -> list[int]:
    """One count or several, in rising order and without repeats."""
    counts = sorted({check_count(name, each) for each in (given if isinstance(given, Iterable) else [given])})
    if not counts:
        raise ValueError(f"{name} is empty; give one number, or several")
    return counts
