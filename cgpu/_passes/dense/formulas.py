"""The small steps between passes, from which every solver is built.

A formula is a function of a few arrays and numbers, with NumPy's arithmetic, comparisons, `where`, `maximum`,
`minimum`, `abs`, `sqrt`, `square`, `exp` and `log`. On the host it is simply called. On a device it is one launch that
compiles nothing new, where each of CuPy's operators would be a launch, a temporary and a compilation. Any other
operation raises a TypeError there. Pass numbers as operands: a formula without a closure is traced only once.

Operands have at most two axes, and broadcast. Small ones may be on the host. A `range` stands for the rows' numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cgpu._base.optional import is_instance
from cgpu._base.types import Array
from cgpu.backends import formula_on_device

Formula = Callable[..., Any]


def on_device(*operands: Any) -> bool:
    return any(type(each) is not np.ndarray and is_instance(each, "cupy", "ndarray") for each in operands)


def same(array: Array) -> Array:
    return array


def _on_host(formula: Formula, operands: Sequence[Any]) -> Array:
    if range in map(type, operands):
        has_columns = any(getattr(each, "ndim", 0) == 2 for each in operands)
        shape = (-1, 1) if has_columns else (-1,)
        operands = [np.arange(len(each)).reshape(shape) if type(each) is range else each for each in operands]
    return formula(*operands)


def evaluated(formula: Formula, *operands: Any, dtype: Any = None) -> Array:
    """Evaluate the formula, cell by cell. A comparison needs `dtype=bool`. On the host, `same` gives no copy."""
    if on_device(*operands):
        return formula_on_device(formula, operands, dtype)
    result = _on_host(formula, operands)
    return result if dtype is None else result.astype(dtype, copy=False)


def assign(out: Array, formula: Formula, *operands: Any) -> Array:
    """Write the formula into `out`, which may be an operand too."""
    if on_device(out):
        return formula_on_device(formula, operands, out=out)
    out[...] = _on_host(formula, operands)
    return out


def column_sums(formula: Formula, *operands: Any, dtype: Any = None) -> Array:
    if on_device(*operands):
        return formula_on_device(formula, operands, dtype, reduction="sums")
    return _on_host(formula, operands).sum(axis=0, dtype=dtype)


def column_maxima(formula: Formula, *operands: Any, dtype: Any = None) -> Array:
    if on_device(*operands):
        return formula_on_device(formula, operands, dtype, reduction="maxima")
    return _on_host(formula, operands).max(axis=0)


def total(formula: Formula, *operands: Any) -> float:
    """Return the sum over all cells, in float64. It waits for a device."""
    sums = column_sums(formula, *operands, dtype=np.float64)
    return float(column_sums(same, sums) if sums.ndim else sums)


def largest(formula: Formula, *operands: Any) -> float:
    """Return the maximum over all cells. It waits for a device."""
    maxima = column_maxima(formula, *operands)
    return float(column_maxima(same, maxima) if maxima.ndim else maxima)


def cast(V: Array, dtype: Any) -> Array:
    """Convert V to a floating dtype. It is a copy only if need be."""
    return V if V.dtype == dtype else evaluated(same, V, dtype=dtype)


def row_major(V: Array, dtype: Any = None) -> Array:
    """Copy V into C order."""
    return assign(np.empty_like(V, dtype, order="C"), same, V)


def as_row_major(V: Array, dtype: Any) -> Array:
    """Return V in C order and in that dtype. It is a copy only if need be."""
    return V if V.flags.c_contiguous and V.dtype == dtype else row_major(V, dtype)


def joined(blocks: Sequence[Array], axis: int = 0) -> Array:
    """Concatenate floating arrays. The first one's memory is the result's. A lone one is not copied."""
    if len(blocks) == 1:
        return blocks[0]
    if not on_device(blocks[0]):
        return np.concatenate(blocks, axis)
    ends, shape = np.cumsum([block.shape[axis] for block in blocks]).tolist(), list(blocks[0].shape)
    shape[axis] = ends[-1]
    out = np.empty_like(blocks[0], np.result_type(*(block.dtype for block in blocks)), "C", shape=tuple(shape))
    for block, end in zip(blocks, ends, strict=True):
        places = slice(end - block.shape[axis], end)
        assign(out[:, places] if axis else out[places], same, block)
    return out
