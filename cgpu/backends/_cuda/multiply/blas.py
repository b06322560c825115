"""`X.T @ table` by cuBLAS. It reads blocks of X in place and adds into the result, where `cupy.matmul` would copy."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.matrix import Dense, spans
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.runtime.launch import widened

_LARGEST_INT = 2**31 - 1


def _as_column_major(array: DeviceArray) -> tuple[bool, int] | None:
    """Whether cuBLAS must transpose it, and its leading dimension; or None if cuBLAS cannot read it."""
    for transposed, view in ((False, array), (True, array.T)):
        (rows, columns), (down, across) = view.shape, view.strides
        leading, rest = divmod(across, array.itemsize) if columns > 1 else (rows, 0)
        if (rows == 1 or down == array.itemsize) and not rest and rows <= leading <= _LARGEST_INT:
            return transposed, leading
    return None


def _readable(block: DeviceArray, dtype: np.dtype) -> tuple[DeviceArray, bool, int]:
    if block.dtype != dtype or not _as_column_major(block):
        block = widened(block, dtype) if Dense(block).row_major else widened(block.T, dtype).T
    layout = _as_column_major(block)
    assert layout
    return block, *layout


def _gemm(first: DeviceArray, second: DeviceArray, out: DeviceArray, adds: bool) -> None:
    """`first @ second`, into the column-major `out`."""
    from cupy_backends.cuda.libs import cublas

    (first, first_transposed, first_leading), (second, second_transposed, second_leading) = (
        _readable(operand, out.dtype) for operand in (first, second)
    )
    alpha, beta = np.ones(1, out.dtype), np.full(1, adds, out.dtype)
    handle = cupy.cuda.device.get_cublas_handle()
    mode = cublas.getPointerMode(handle)
    cublas.setPointerMode(handle, cublas.CUBLAS_POINTER_MODE_HOST)
    try:  # CuPy's binding sets the current stream
        (cublas.sgemm if out.dtype == np.float32 else cublas.dgemm)(
            handle, int(first_transposed), int(second_transposed), *out.shape, first.shape[1], alpha.ctypes.data,
            first.data.ptr, first_leading, second.data.ptr, second_leading, beta.ctypes.data, out.data.ptr, len(out),
        )  # fmt: skip
    finally:
        cublas.setPointerMode(handle, mode)


def add_product(X: Dense, table: DeviceArray, out: DeviceArray, workspace_cells: int, *, adds: bool) -> None:
    """Put `X.T @ table` in the row-major `out`, or add it. Any copy of X is made a bounded block at a time."""
    n, d = X.shape
    depth = width = _LARGEST_INT
    if X.values.dtype != table.dtype or not _as_column_major(X.values):
        depth = min(n, max(workspace_cells // d, min(tuning.LEAST_DEPTH, workspace_cells)))
        width = workspace_cells // depth
    for left, right in spans(d, width):
        for top, bottom in spans(n, depth):
            _gemm(table[top:bottom].T, X.values[top:bottom, left:right], out[left:right].T, adds or top > 0)
