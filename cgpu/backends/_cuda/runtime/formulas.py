"""Runs a formula, written with NumPy's operators, in one launch of formula.cu. No formula compiles anything new."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

import cupy
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cgpu._base.types import DeviceArray

from .launch import BLOCK, Struct, blocks_for, launch

Reduction = Literal[None, "sums", "maxima"]

# As in formula.cu.
_CONSTANT, _ROW_NUMBER = 0, 1
_KINDS = {np.dtype(bool): 2, np.dtype(np.float32): 3, np.dtype(np.float64): 4}
_OPERATIONS = (
    np.add, np.subtract, np.multiply, np.divide, np.maximum, np.minimum, np.less, np.less_equal, np.equal, np.where,
    np.absolute, np.sqrt,
)  # fmt: skip
_REDUCTIONS = (None, "sums", "maxima")
_MOST_OPERANDS, _MOST_STEPS, _MOST_SLOTS = 8, 12, 16

_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.positive: lambda a: a,
    np.negative: lambda a: a * -1,
    np.square: lambda a: a * a,
    np.greater: lambda a, b: np.less(b, a),
    np.greater_equal: lambda a, b: np.less_equal(b, a),
    np.bitwise_and: np.multiply,
    np.bitwise_or: np.maximum,
    np.invert: lambda a: a == 0,
}
_MOST_JOBS = 1024  # of a reduction; it does not follow the device, so that the order of a sum is the same on all
_ROWS_PER_THREAD = 8


class _Term(NDArrayOperatorsMixin):
    """Stands for an array in a formula, and records what is done to it."""

    def __init__(self, operation: Any, arguments: Sequence[Any]) -> None:
        self.operation, self.arguments = operation, arguments

    def __array_ufunc__(self, ufunc: Any, _method: str, *arguments: Any) -> Any:
        return _REWRITTEN[ufunc](*arguments) if ufunc in _REWRITTEN else _Term(ufunc, arguments)

    def __array_function__(self, function: Any, _types: Any, arguments: Sequence[Any], _options: Any) -> _Term:
        return _Term(function, arguments)


def _visit(term: Any, leaves: dict[Any, Any], steps: dict[Any, tuple[Any, list[Any]]]) -> Any:
    """Note a term after its arguments, and give its key. A recursive closure would hold the arrays in a cycle."""
    key = id(term) if isinstance(term, _Term) else (float(term),)
    if not isinstance(term, _Term) or term.operation is None:
        leaves[key] = term.arguments[0] if isinstance(term, _Term) else float(term)
    elif key not in steps:
        steps[key] = term.operation, [_visit(argument, leaves, steps) for argument in term.arguments]
    return key


def _traced(formula: Callable[..., Any], operands: Sequence[Any]) -> tuple[list[Any], list[int]]:
    """The arrays and numbers that the formula reads, and its steps as formula.cu takes them."""
    leaves: dict[Any, Any] = {}
    steps: dict[Any, tuple[Any, list[Any]]] = {}
    _visit(formula(*(each if np.isscalar(each) else _Term(None, [each]) for each in operands)), leaves, steps)
    slots = {key: slot for slot, key in enumerate([*leaves, *steps])}
    assert len(leaves) <= _MOST_OPERANDS and len(steps) <= _MOST_STEPS and len(slots) <= _MOST_SLOTS, "split it in two"
    codes = [
        _OPERATIONS.index(operation) + 1 + sum(slots[key] << 4 * place for place, key in enumerate(arguments, 1))
        for operation, arguments in steps.values()
    ]
    return list(leaves.values()), codes


def _as_matrix(sizes: tuple[int, ...], ndim: int, fill: int) -> tuple[int, ...]:
    """A shape, or strides, broadcast to `ndim` axes and then seen as a matrix. A vector is a column."""
    return (fill,) * (ndim - len(sizes)) + sizes + (fill,) * (2 - ndim)


def _struct(operand: Any, ndim: int, dtype: np.dtype, *, transposed: bool) -> Struct:
    if isinstance(operand, float):
        return dtype.type(operand), 0, 0, _CONSTANT
    strides: tuple[int, ...]
    if isinstance(operand, range):
        address, strides, kind = None, (1, 0), _ROW_NUMBER
    else:
        own = tuple(
            step // operand.itemsize * (size > 1) for size, step in zip(operand.shape, operand.strides, strict=True)
        )
        address, strides, kind = operand, _as_matrix(own, ndim, 0), _KINDS[operand.dtype]
    return address, *(strides[::-1] if transposed else strides), kind


def _ready(operand: Any, dtype: np.dtype) -> Any:
    if isinstance(operand, np.ndarray):
        return cupy.asarray(np.asarray(operand, dtype, order="C"))
    return operand if not isinstance(operand, cupy.ndarray) or operand.dtype in _KINDS else operand.astype(dtype)


def evaluate(
    formula: Callable[..., Any], operands: Sequence[Any], dtype: Any = None, out: DeviceArray | None = None,
    reduction: Reduction = None,
) -> DeviceArray:  # fmt: skip
    """`cgpu._passes.dense.formulas` says what the arguments mean."""
    arrays = [each for each in operands if not np.isscalar(each) and not isinstance(each, range)]
    shape = np.broadcast_shapes(*(each.shape for each in arrays)) if out is None else out.shape
    dtypes = [each.dtype for each in arrays if each.dtype.kind == "f"]
    dtype = np.dtype((dtype or np.result_type(*dtypes or [float])) if out is None else out.dtype)
    is_single = np.result_type(dtype, np.float32, *dtypes) == np.float32
    working = np.dtype(np.float32 if is_single and range not in map(type, operands) else np.float64)

    leaves, codes = _traced(formula, operands)
    leaves = [_ready(leaf, working) for leaf in leaves]
    transposed = out is not None and out.ndim == 2 and out.strides[0] < out.strides[1]
    n, d = _as_matrix(shape, len(shape), 1)[:: -1 if transposed else 1]
    across = max(1, min(d, BLOCK))
    stripes, runs = blocks_for(d, across), blocks_for(n, BLOCK // across * (_ROWS_PER_THREAD if reduction else 1))
    parts = max(1, min(runs, blocks_for(_MOST_JOBS, max(1, stripes))))
    if out is None:
        out = cupy.empty((parts, *shape[1:]) if reduction else shape, dtype)
    if out.size:
        structs = [_struct(leaf, len(shape), working, transposed=transposed) for leaf in leaves]
        words = np.array(codes + [0] * (_MOST_STEPS - len(codes)), "<u2").view("<u8").tolist()
        program = *structs, *[(0, 0, 0, 0)] * (_MOST_OPERANDS - len(structs)), len(structs), *words
        target = _struct(out, len(shape), working, transposed=transposed)
        arguments = program, n, d, parts, _REDUCTIONS.index(reduction), target
        slot_bytes = (len(leaves) + len(codes)) * BLOCK * working.itemsize
        launch("formula", (working,), stripes * parts, *arguments, shared_bytes=slot_bytes)
    if not reduction:
        return out
    return out[0] if parts == 1 else evaluate(np.positive, [out], dtype, reduction=reduction)


def converted(array: DeviceArray, dtype: Any) -> DeviceArray:
    """The array in C order and in that dtype. It is a copy only if need be."""
    return array if array.flags.c_contiguous and array.dtype == dtype else evaluate(np.positive, [array], dtype)
