"""Runs a formula, written with NumPy's operators, in one launch of formula.cu. No formula compiles anything new."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import cupy
import numpy as np

from cgpu._base.types import DeviceArray

from .launch import BLOCK, blocks_for, launcher, packed
from .tracing import MOST_OPERANDS, Program, traced

Reduction = Literal[None, "sums", "maxima"]
Layout = tuple[tuple[int, ...], tuple[int, ...], np.dtype] | Literal["number", "row numbers"]
"""Of an operand: an array's shape, strides and dtype."""

# As in formula.cu.
_CONSTANT, _ROW_NUMBER, _WORDS_PER_OPERAND = 0, 1, 4
_KINDS = {np.dtype(bool): 2, np.dtype(np.float32): 3, np.dtype(np.float64): 4}
_REDUCTIONS = (None, "sums", "maxima")
_MOST_JOBS = 1024  # of a reduction; it does not follow the device, so that the order of a sum is the same on all
_ROWS_PER_THREAD = 8


class _LaunchPlan(NamedTuple):
    """All of a launch that follows from the formula and its operands' layouts."""

    working: np.dtype
    shape: tuple[int, ...]
    dtype: np.dtype
    parts: int
    program: list[int]
    """The kernel's struct, without addresses and numbers."""
    sizes: tuple[np.uint64, ...]
    target: tuple[int, ...]
    blocks: int
    shared_bytes: int


def _layout(operand: Any) -> Layout:
    if isinstance(operand, cupy.ndarray | np.ndarray):
        return operand.shape, operand.strides, operand.dtype
    return "row numbers" if type(operand) is range else "number"


def _as_matrix(sizes: tuple[int, ...], ndim: int, fill: int) -> tuple[int, ...]:
    """A shape, or strides, broadcast to `ndim` axes and then seen as a matrix. A vector is a column."""
    return (fill,) * (ndim - len(sizes)) + sizes + (fill,) * (2 - ndim)


def _access(layout: Layout, ndim: int, *, transposed: bool) -> tuple[int, ...]:
    """The strides and the kind of an operand, as the kernel takes them."""
    if layout == "number":
        return 0, 0, _CONSTANT
    strides: tuple[int, ...] = 1, 0
    if layout != "row numbers":
        own = tuple(step // layout[2].itemsize * (size > 1) for size, step in zip(*layout[:2], strict=True))
        strides = _as_matrix(own, ndim, 0)
    return *(strides[::-1] if transposed else strides), _ROW_NUMBER if layout == "row numbers" else _KINDS[layout[2]]


@functools.lru_cache(4096)
def _planned(program: Program, layouts: tuple[Layout, ...], dtype: Any, out: Any, reduction: Reduction) -> _LaunchPlan:
    arrays = [each for each in layouts if isinstance(each, tuple)]
    shape = out[0] if out else np.broadcast_shapes(*(each[0] for each in arrays))
    dtypes = [each[2] for each in arrays if each[2].kind == "f"]
    dtype = np.dtype(out[2] if out else dtype or np.result_type(*dtypes or [np.dtype(float)]))
    is_single = np.result_type(dtype, np.float32, *dtypes) == np.float32 and "row numbers" not in layouts
    working = np.dtype(np.float32 if is_single else np.float64)

    transposed = bool(out) and len(shape) == 2 and out[1][0] < out[1][1]
    n, d = _as_matrix(shape, len(shape), 1)[:: -1 if transposed else 1]
    across = max(1, min(d, BLOCK))
    stripes, runs = blocks_for(d, across), blocks_for(n, BLOCK // across * (_ROWS_PER_THREAD if reduction else 1))
    parts = max(1, min(runs, blocks_for(_MOST_JOBS, max(1, stripes))))
    own_shape = (parts, *shape[1:]) if reduction else shape
    out = out or (own_shape, (d * dtype.itemsize, dtype.itemsize)[2 - len(shape) :], dtype)

    access = functools.partial(_access, ndim=len(shape), transposed=transposed)
    read = (layouts[leaf] if isinstance(leaf, int) else "number" for leaf in program.leaves)
    words = [word for layout in read for word in (0, *access(layout))]
    words += [0] * (_WORDS_PER_OPERAND * MOST_OPERANDS - len(words)) + [len(program.leaves), *program.words]
    sizes = tuple(map(np.uint64, (n, d, parts, _REDUCTIONS.index(reduction))))
    shared_bytes = (len(program.leaves) + program.steps) * BLOCK * working.itemsize
    unsigned, target = ([word % 2**64 for word in each] for each in (words, access(out)))
    return _LaunchPlan(working, own_shape, dtype, parts, unsigned, sizes, tuple(target), stripes * parts, shared_bytes)


def _on_device(operand: Any) -> Any:
    """An operand in a dtype that the kernel reads."""
    if isinstance(operand, np.ndarray):
        return cupy.asarray(np.asarray(operand, operand.dtype if operand.dtype in _KINDS else float, order="C"))
    return operand.astype(float) if isinstance(operand, cupy.ndarray) and operand.dtype not in _KINDS else operand


def evaluate(
    formula: Callable[..., Any], operands: Sequence[Any], dtype: Any = None, out: DeviceArray | None = None,
    reduction: Reduction = None,
) -> DeviceArray:  # fmt: skip
    """`cgpu._passes.dense.formulas` says what the arguments mean."""
    program, operands = traced(formula, len(operands)), [_on_device(each) for each in operands]
    plan = _planned(program, tuple(map(_layout, operands)), dtype, None if out is None else _layout(out), reduction)
    out = cupy.empty(plan.shape, plan.dtype) if out is None else out
    if out.size:
        words = plan.program.copy()
        for slot, leaf in enumerate(program.leaves):
            if isinstance(value := operands[leaf] if isinstance(leaf, int) else leaf[0], cupy.ndarray):
                words[_WORDS_PER_OPERAND * slot] = value.data.ptr
            elif type(value) is not range:
                words[_WORDS_PER_OPERAND * slot] = int.from_bytes(plan.working.type(value).tobytes(), "little")
        run = launcher("formula", (plan.working,), plan.blocks, shared_bytes=plan.shared_bytes)
        run((packed(words), *plan.sizes, packed([out.data.ptr, *plan.target])))
    if not reduction:
        return out
    return out[0] if plan.parts == 1 else evaluate(np.positive, [out], plan.dtype, reduction=reduction)


def converted(array: DeviceArray, dtype: Any) -> DeviceArray:
    """The array in C order and in that dtype. It is a copy only if need be."""
    return array if array.flags.c_contiguous and array.dtype == dtype else evaluate(np.positive, [array], dtype)
