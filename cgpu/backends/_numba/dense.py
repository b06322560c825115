"""Dense `X.T @ table` on the kernels' own threads, each making single-threaded BLAS calls."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._base.generator import Projection
from ..._base.matrix import Dense, spans
from . import few_columns
from .buffers import add_up, affordable_copies
from .tables import cached_table, draw_table
from .threads import Range, blas_is_within_limit, run, serial_blas, split, task_count
from .tiles import operator_tile

_TILE_BYTES = 2**19
_TABLE_BYTES = 2**23
_BLOCK_ENTRIES = 2**20
_CONVERTED_ENTRIES = 2**16
_OUTPUT_ENTRIES = 2**17
_SMALL_PRODUCT = 2**22  # multiply-adds
_SERIAL_PRODUCT = 2**18  # BLAS keeps a smaller one on the calling thread

TileMaker = Callable[[range, Range], np.ndarray]


def _nanoseconds(X: Dense, width: int, dtype: np.dtype) -> float:
    return X.values.size * dtype.itemsize * (0.08 + 0.008 * width)


def suits_blas(X: Dense, dtype: np.dtype) -> bool:
    """NumPy hands BLAS only operands with a unit stride, and is very slow on the others."""
    return X.values.dtype == dtype and dtype.itemsize in X.values.strides and min(X.values.strides) > 0


def _share(X: Dense, width: int, dtype: np.dtype, tasks: int, depth: int, tile_of: TileMaker) -> np.ndarray:
    """Sum `X[rows].T @ tile_of(rows, lanes)` over blocks of `depth` rows."""
    n, d = X.shape
    parts = split(n, min(tasks, n // 128, affordable_copies(X, d * width * dtype.itemsize)))
    left_over = tasks // len(parts)
    by_columns = d >= 4 * width or width < 8 * left_over
    column_groups = split(d, left_over if by_columns else 1, 8)
    lane_groups = split(width, 1 if by_columns else left_over, 8)
    outs = [np.empty((d, width), dtype) for _ in parts]
    in_place = suits_blas(X, dtype)

    def add(task: tuple[Range, np.ndarray, Range, Range]) -> None:
        part, out, columns, lanes = task
        with np.errstate(invalid="ignore", over="ignore"):
            for top, bottom in spans(part[1], depth, part[0]):
                tile = tile_of(range(top, bottom), lanes)
                step = max(
                    256, _OUTPUT_ENTRIES // width if in_place else _CONVERTED_ENTRIES // (bottom - top)
                )
                for left, right in spans(columns[1], step, columns[0]):
                    block = X.values[top:bottom, left:right].T
                    block = block if in_place else block.astype(dtype)
                    target = out[left:right, lanes[0] : lanes[1]]
                    if top == part[0]:
                        np.matmul(block, tile, out=target)
                    else:
                        target += block @ tile

    pairs = zip(parts, outs, strict=True)
    with serial_blas():
        run(
            add,
            [(*pair, columns, lanes) for pair in pairs for columns in column_groups for lanes in lane_groups],
        )
    return add_up(outs)


def multiply_dense(X: Dense, table: np.ndarray, deterministic: bool) -> np.ndarray:
    def tile_of(rows: range, lanes: Range) -> np.ndarray:
        return table[rows.start : rows.stop, lanes[0] : lanes[1]]

    width = table.shape[1]
    tasks = task_count(_nanoseconds(X, width, table.dtype), deterministic)
    depth = max(1024, _BLOCK_ENTRIES // X.shape[1])
    if X.values.dtype != table.dtype:  # converted blocks should be long where X is contiguous
        depth = max(64, _CONVERTED_ENTRIES // X.shape[1]) if X.row_major else 256
    return _share(X, width, table.dtype, tasks, depth, tile_of)


def is_small(T: Projection, X: Dense) -> bool:
    """Whether one product with T's own entries takes less than any way of saving work would."""
    n, d = X.values.shape
    return n * T.rows * (d + 8) * T.layers <= _SMALL_PRODUCT


def project_dense(T: Projection, X: Dense, deterministic: bool) -> np.ndarray:
    (n, d), dtype = X.values.shape, X.dtype
    table, size = cached_table(T, n, dtype), n * T.rows * dtype.itemsize
    is_serial = n * T.rows * d <= _SERIAL_PRODUCT
    # Where X is the user's own, no kernel follows, and BLAS's threads start sooner than ours.
    if is_serial or (
        T.hashing
        and size <= _TABLE_BYTES
        and suits_blas(X, dtype)
        and not deterministic
        and blas_is_within_limit()
    ):
        return X.values.T.astype(dtype, copy=False) @ (
            draw_table(T, range(n), dtype) if table is None else table
        )

    def tile_of(rows: range, lanes: Range) -> np.ndarray:
        if table is not None:
            return table[rows.start : rows.stop, lanes[0] : lanes[1]]
        return operator_tile(T, rows, *lanes, np.empty(len(rows) * (lanes[1] - lanes[0] + 1), dtype))

    # A tile that fits L2 serves a narrow X best; a wide X wants deep products, and few sums of them.
    # With several layers each tile draws most of G, so tiles should be few.
    depth = max(min(8 * d, 2048), _TILE_BYTES // (T.rows * dtype.itemsize), 32 if T.layers == 1 else 2048)
    drawing = 1.5
    if size <= _TABLE_BYTES:
        table, depth, drawing = (
            draw_table(T, range(n), dtype) if table is None else table,
            max(depth, 2048),
            0.4,
        )
    tasks = task_count(drawing * n * T.rows + _nanoseconds(X, T.rows, dtype), deterministic)
    if few_columns.suits(X, T.rows) and size > _TABLE_BYTES:
        return few_columns.multiply(X, T.rows, tasks, depth if table is None else n, tile_of)
    return _share(X, T.rows, dtype, tasks, depth, tile_of)
