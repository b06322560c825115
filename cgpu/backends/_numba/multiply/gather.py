"""Plans sparse `X.T @ table`, where the table is stored or is rows of Gᵀ, and divides it among threads."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np

from cgpu._base.generator import Projection
from cgpu._base.matrix import Sparse, spans
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime.buffers import add_up, affordable_copies, aligned_empty, aligned_zeros
from cgpu.backends._numba.runtime.jit import readonly
from cgpu.backends._numba.runtime.threads import Span, interruptible, run, split, task_count
from cgpu.backends._numba.simd.lanes import WIDE_BYTES

from .adders import Adder, add_from_table, add_from_tiles, has_long_columns
from .lookup import Lookup
from .operator_table import OperatorTable
from .staging import StagedEntries, in_short_columns


def _in_parallel(X: Sparse, out: np.ndarray, tasks: int, copies: int, chunk: int, add: Adder) -> np.ndarray:
    """Call `add(X, entries, lanes, out)` on chunks, from several threads such that no two write the same cell.

    Only the number of `copies` of `out` that are added up has a say in the last bits.
    """
    stored, width = len(X.values), out.shape[1]
    if tasks == copies == 1 and stored <= chunk:
        add(X, (0, stored), (0, width), out)
        return out

    def add_part(task: tuple[Span, Span, np.ndarray]) -> None:
        (first, last), lanes, sums = task
        for start, stop in interruptible(split(last - first, -(-(last - first) // chunk))):
            add(X, (first + start, first + stop), lanes, sums)

    wide_lanes = WIDE_BYTES // out.itemsize
    if X.layout == "csc":
        # Splitting the lanes repeats the reading of X; splitting X repeats the making of tiles.
        is_short = stored < min(chunk, tuning.LONG_CHUNK) * tasks
        by_lanes = is_short and width >= wide_lanes * tasks and X.shape[1] <= X.shape[0]
        starts = (start for start, _ in split(stored, 1 if by_lanes else tasks)[1:])
        cuts = {int(X.columns[X.owners(start, stored)[0]]) for start in starts}
        parts = list(itertools.pairwise(sorted({0, stored, *cuts})))
        outs = [out] * len(parts)
    else:
        parts = split(stored, copies)
        outs = [out, *(aligned_zeros(out.shape, out.dtype) for _ in parts[1:])]
    groups = split(width, tasks // len(parts), wide_lanes)
    run(add_part, [(part, lanes, outs[k]) for k, part in enumerate(parts) for lanes in groups])
    return out if X.layout == "csc" else add_up(outs)


def _copies(X: Sparse, out: np.ndarray, tasks: int) -> int:
    return 1 if tasks == 1 or X.layout == "csc" else min(tasks, affordable_copies(X, out.nbytes))


def _output(X: Sparse, width: int, dtype: np.dtype, has_table: bool) -> tuple[np.ndarray, bool]:
    """A new output, and whether it is to be overwritten, which spares a pass to clear it.

    It gains even where the system does the clearing: a new page that is read, and then written, faults twice.
    """
    overwrite = has_table and has_long_columns(X)
    return (aligned_empty if overwrite else aligned_zeros)((X.shape[1], width), dtype), overwrite


def _longest_chunk(X: Sparse, dtype: np.dtype, usual: int) -> int:
    """How many entries to add from a table at once. A CSC that needs no converting is read in place."""
    in_place = has_long_columns(X) and X.values.dtype == dtype and X.values.flags.c_contiguous
    return max(usual, 4 * tuning.LONG_CHUNK) if in_place else usual


def multiply_sparse(X: Sparse, table: np.ndarray, deterministic: bool) -> np.ndarray:
    def product(X: Sparse) -> np.ndarray:
        out, overwrite = _output(X, table.shape[1], table.dtype, has_table=True)
        add = partial(add_from_table, Lookup.of(readonly(table)), overwrite)
        tasks = task_count(len(X.values) * (2 + 0.15 * table.shape[1]), deterministic)
        return _in_parallel(
            X, out, tasks, _copies(X, out, tasks), _longest_chunk(X, out.dtype, tuning.USUAL_CHUNK), add
        )

    return in_short_columns(X, product)


def _adding_nanoseconds(T: Projection, X: Sparse) -> float:
    """A large output is cleared by the system as its pages are first touched, which is part of the work."""
    d, stored, row_bytes = X.shape[1], len(X.values), T.rows * X.dtype.itemsize
    touched = min(d, 64 * stored) if d * row_bytes > tuning.LARGEST_REUSED else min(d, stored) / 4
    return stored * (4 + 0.03 * row_bytes) + touched * (T.rows + 64)


def _chunk_for_tiles(T: Projection, X: Sparse, distinct: int) -> int:
    if distinct <= tuning.LARGEST_TILE_ROWS or T.layers > 1:
        return min(max(tuning.USUAL_CHUNK, 512 * distinct), tuning.LONG_CHUNK)
    # A tile has a row for each entry at worst, so narrow ones can be taller. A CSR's entries have rows in common.
    per_row = len(X.values) // X.shape[0] if X.layout == "csr" else 1
    return tuning.SHORT_CHUNK * min(16, max(1, per_row, 8 * WIDE_BYTES // (T.rows * X.dtype.itemsize)))


def _project(X: Sparse, T: Projection, deterministic: bool, draws_table: bool) -> np.ndarray:
    (n, _), stored, source, dtype = X.shape, len(X.values), OperatorTable(T, X), X.dtype
    distinct = min(n, T.hashing.buckets) if T.hashing and T.layers == 1 else n
    table = source.cached(stored) or (source.drawn() if draws_table else None)
    out, overwrite = _output(X, T.rows, dtype, table is not None)
    adding, step = _adding_nanoseconds(T, X), _chunk_for_tiles(T, X, distinct)
    tasks = task_count(adding + T.rows * min(distinct, stored) * T.layers, deterministic)
    copies = _copies(X, out, tasks)
    add: Adder = partial(add_from_tiles, source)
    if table:
        add, tasks = partial(add_from_table, table, overwrite), task_count(adding, deterministic)
        step = _longest_chunk(X, dtype, max(step, tuning.USUAL_CHUNK))
    outgrows_cache = T.rows * out.itemsize > WIDE_BYTES and out.nbytes > tuning.TABLE_BYTES
    if X.layout == "csc" or not outgrows_cache or (distinct > tuning.LARGEST_TILE_ROWS and stored > 2 * n):
        return _in_parallel(X, out, tasks, copies, step, add)
    # Loose entries would each fetch a row of the output from memory. Sorting a long run of them by column
    # takes less room than the output, and lets each row be visited once for the run.
    for start, stop in spans(stored, max(tuning.LONG_CHUNK, out.nbytes // 32)):
        _in_parallel(StagedEntries.read(X, start, stop, dtype).as_csc(X.shape), out, tasks, 1, step, add)
    return out


def project_sparse(X: Sparse, T: Projection, deterministic: bool, draws_table: bool = False) -> np.ndarray:
    """Unless the cache has the entries of T, it draws them as a whole table or in tiles."""
    return in_short_columns(X, lambda short: _project(short, T, deterministic, draws_table))
