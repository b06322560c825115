"""Turns a formula, written with NumPy's operators, into the steps that formula.cu runs."""

from __future__ import annotations

import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# As in formula.cu.
_OPERATIONS = (
    np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum, np.less, np.less_equal, np.equal, np.where,
    np.absolute, np.sqrt, np.exp, np.log, np.power,
)  # fmt: skip
MOST_OPERANDS, _MOST_STEPS, _MOST_SLOTS = 8, 12, 16

_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.positive: lambda a: a,
    np.negative: lambda a: a * -1,
    np.square: lambda a: a * a,
    np.greater: lambda a, b: np.less(b, a),
    np.greater_equal: lambda a, b: np.less_equal(b, a),
    np.not_equal: lambda a, b: np.equal(a, b) == 0,
    np.bitwise_and: np.multiply,
    np.bitwise_or: np.maximum,
    np.invert: lambda a: a == 0,
}


def _refuse(what: str) -> NoReturn:
    known = ", ".join(sorted(operation.__name__ for operation in (*_OPERATIONS, *_REWRITTEN)))
    raise TypeError(f"a formula cannot use {what}; write it cell by cell with NumPy's {known}")


class _Term(NDArrayOperatorsMixin):
    """Stands for an array in a formula, and records what is done to it. An operand's one argument is its number."""

    def __init__(self, operation: Any, arguments: Sequence[Any]) -> None:
        self.operation, self.arguments = operation, arguments

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        if method != "__call__":
            _refuse(f"{ufunc.__name__}.{method}")
        return self.__array_function__(ufunc, (), arguments, options)

    def __array_function__(self, function: Any, _types: Any, arguments: Sequence[Any], options: Any) -> Any:
        if options:
            _refuse(f"{function.__name__} with {', '.join(options)}")
        if function in _REWRITTEN:
            return _REWRITTEN[function](*arguments)
        if function not in _OPERATIONS or (function is np.where and len(arguments) != 3):
            _refuse(function.__name__)
        return _Term(function, arguments)

    def __bool__(self) -> bool:
        _refuse("an operand as a condition")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # NumPy probes for its protocols
            raise AttributeError(name)
        _refuse(f"an operand's {name}")

    def __getitem__(self, _: Any) -> Any:
        _refuse("indexing")


class Program(NamedTuple):
    leaves: tuple[int | tuple[float], ...]
    """What it reads: the number of an operand, or a tuple with a constant."""
    steps: int
    words: tuple[int, ...]
    """The steps as formula.cu takes them."""


def _visit(term: Any, leaves: dict[Any, Any], steps: dict[Any, tuple[Any, list[Any]]]) -> Any:
    """Note a term after its arguments, and return its key."""
    if not isinstance(term, _Term):
        if np.ndim(term):
            _refuse("an array that is not one of its operands")
        return leaves.setdefault((float(term),), (float(term),))
    if term.operation is None:
        leaves[id(term)] = term.arguments[0]
    elif id(term) not in steps:
        steps[id(term)] = term.operation, [_visit(argument, leaves, steps) for argument in term.arguments]
    return id(term)


def _trace(formula: Callable[..., Any], operands: int) -> Program:
    leaves: dict[Any, Any] = {}
    steps: dict[Any, tuple[Any, list[Any]]] = {}
    _visit(formula(*(_Term(None, [number]) for number in range(operands))), leaves, steps)
    slots = {key: slot for slot, key in enumerate([*leaves, *steps])}
    if len(leaves) > MOST_OPERANDS or len(steps) > _MOST_STEPS or len(slots) > _MOST_SLOTS:
        raise TypeError(f"a formula of {len(leaves)} operands and {len(steps)} steps is too long; split it in two")
    codes = [
        _OPERATIONS.index(operation) + 1 + sum(slots[key] << 4 * place for place, key in enumerate(arguments, 1))
        for operation, arguments in steps.values()
    ]
    words = np.array(codes + [0] * (_MOST_STEPS - len(codes)), "<u2").view("<u8").tolist()
    return Program(tuple(leaves.values()), len(steps), tuple(words))


_PROGRAMS: dict[tuple[Any, ...], Program] = {}


def traced(formula: Callable[..., Any], operands: int) -> Program:
    """The formula's program. It is kept, unless the formula may hold other values the next time."""
    if isinstance(formula, np.ufunc):
        key: tuple[Any, ...] = formula, operands
    elif isinstance(formula, types.FunctionType) and not (formula.__closure__ or formula.__defaults__):
        key = formula.__module__, formula.__code__, operands
    else:
        return _trace(formula, operands)
    if key not in _PROGRAMS:
        _PROGRAMS[key] = _trace(formula, operands)
    return _PROGRAMS[key]
