"""Dense `X.T @ table` on the kernels' own threads, each making single-threaded BLAS calls."""

from __future__ import annotations

import numpy as np

from cgpu._base.generator import Projection
from cgpu._base.matrix import Dense, spans
from cgpu.backends._blas import serial_blas
from cgpu.backends._numba import tuning
from cgpu.backends._numba.entries.tables import cached_table, draw_table
from cgpu.backends._numba.entries.tiles import operator_tile
from cgpu.backends._numba.runtime.buffers import add_up, affordable_copies
from cgpu.backends._numba.runtime.jit import suits_blas
from cgpu.backends._numba.runtime.threads import Span, interruptible, run, split, task_count

from . import few_columns


def _nanoseconds(X: Dense, width: int, dtype: np.dtype) -> float:
    return X.values.size * dtype.itemsize * (0.08 + 0.008 * width)


def _in_parallel(
    X: Dense, width: int, dtype: np.dtype, tasks: int, depth: int, tile_of: few_columns.TileOf
) -> np.ndarray:
    """Sum `X[rows].T @ tile_of(rows, lanes)` over blocks of `depth` rows."""
    n, d = X.shape
    parts = split(n, min(tasks, n // 128, affordable_copies(X, d * width * dtype.itemsize)))
    left_over = tasks // len(parts)
    by_columns = d >= 4 * width or width < 8 * left_over
    column_groups = split(d, left_over if by_columns else 1, 8)
    lane_groups = split(width, 1 if by_columns else left_over, 8)
    outs = [np.empty((d, width), dtype) for _ in parts]
    in_place = suits_blas(X.values, dtype)

    def add(task: tuple[Span, np.ndarray, Span, Span]) -> None:
        part, out, columns, lanes = task
        with np.errstate(invalid="ignore", over="ignore"):
            for top, bottom in spans(part[1], depth, part[0]):
                tile = tile_of(range(top, bottom), lanes)
                step = max(
                    256, tuning.OUTPUT_ENTRIES // width if in_place else tuning.CONVERTED_ENTRIES // (bottom - top)
                )
                for left, right in interruptible(spans(columns[1], step, columns[0])):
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
    def tile_of(rows: range, lanes: Span) -> np.ndarray:
        return table[rows.start : rows.stop, lanes[0] : lanes[1]]

    width = table.shape[1]
    tasks = task_count(_nanoseconds(X, width, table.dtype), deterministic)
    depth = max(1024, tuning.BLOCK_ENTRIES // X.shape[1])
    if X.values.dtype != table.dtype:  # converted blocks should be long where X is contiguous
        depth = max(64, tuning.CONVERTED_ENTRIES // X.shape[1]) if X.row_major else 256
    return _in_parallel(X, width, table.dtype, tasks, depth, tile_of)


def project_by_blas(X: Dense, T: Projection, deterministic: bool) -> np.ndarray:
    """One product with T's own entries, on the threads of BLAS."""
    n, dtype = len(X.values), X.dtype
    table = cached_table(T, n, dtype)
    return X.values.T.astype(dtype, copy=False) @ (draw_table(T, range(n), dtype) if table is None else table)


def project_by_tiles(X: Dense, T: Projection, deterministic: bool, has_few_columns: bool = False) -> np.ndarray:
    (n, d), dtype = X.values.shape, X.dtype
    table = cached_table(T, n, dtype)

    def tile_of(rows: range, lanes: Span) -> np.ndarray:
        if table is not None:
            return table[rows.start : rows.stop, lanes[0] : lanes[1]]
        return operator_tile(T, rows, *lanes, np.empty(len(rows) * (lanes[1] - lanes[0] + 1), dtype))

    # A tile that fits L2 serves a narrow X best; a wide X wants deep products, and few sums of them.
    # With several layers each tile draws most of G, so tiles should be few.
    depth = max(min(8 * d, 2048), tuning.BLOCK_BYTES // (T.rows * dtype.itemsize), 32 if T.layers == 1 else 2048)
    drawing = 1.5
    if n * T.rows * dtype.itemsize <= tuning.TABLE_BYTES:
        table, depth, drawing = draw_table(T, range(n), dtype) if table is None else table, max(depth, 2048), 0.4
    tasks = task_count(drawing * n * T.rows + _nanoseconds(X, T.rows, dtype), deterministic)
    if has_few_columns:
        return few_columns.multiply(X, T.rows, tasks, depth if table is None else n, tile_of)
    return _in_parallel(X, T.rows, dtype, tasks, depth, tile_of)
