"""Plans sparse `X.T @ table`, where the table is stored or is rows of Gᵀ, and shares it among threads."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np

from ..._base.generator import Projection
from ..._base.matrix import Sparse, spans
from .adders import TILE_BYTES, Adder, add_from_needed_rows, add_from_table, add_from_tiles, has_long_columns
from .buffers import CACHE_LINE, LARGEST_REUSED, add_up, affordable_copies, aligned_empty, aligned_zeros
from .chunks import Chunk
from .jit import frozen
from .lanes import WIDE_BYTES
from .lookup import Lookup
from .tables import Source, own_table_pays
from .threads import Range, run, split, task_count

_LARGEST_TILE_ROWS = 2**16  # beyond this, making a row of Gᵀ again is as quick as fetching it
_TABLE_BYTES = 2**23  # up to this, a whole table is drawn for one product
_WORK_OF_A_STAGE = 2**23  # bytes of a table, read in the time of the Python around a scatter and its product
_MANY_LANES = 128  # enough to repay a sort that keeps a row from being drawn twice
_FEW_NANOSECONDS = 2_000_000
_SHORT_CHUNK = 2**12
_USUAL_CHUNK = 2**17
_LONG_CHUNK = 2**20


def _share(X: Sparse, out: np.ndarray, tasks: int, copies: int, chunk: int, add: Adder) -> np.ndarray:
    """Call `add(X, entries, lanes, out)` on chunks, from several threads such that no two write the same cell.

    Only the number of `copies` of `out` that are added up has a say in the last bits.
    """
    stored, width = len(X.values), out.shape[1]
    if tasks == copies == 1 and stored <= chunk:
        add(X, (0, stored), (0, width), out)
        return out

    def add_part(task: tuple[Range, Range, np.ndarray]) -> None:
        (first, last), lanes, sums = task
        for start, stop in split(last - first, -(-(last - first) // chunk)):
            add(X, (first + start, first + stop), lanes, sums)

    wide_lanes = WIDE_BYTES // out.itemsize
    if X.layout == "csc":
        # Splitting the lanes repeats the reading of X; splitting X repeats the making of tiles.
        is_short = stored < min(chunk, _LONG_CHUNK) * tasks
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
    """And whether it is to be overwritten, which spares a pass to clear it."""
    overwrite = has_table and has_long_columns(X) and X.shape[1] * width * dtype.itemsize <= LARGEST_REUSED
    return (aligned_empty if overwrite else aligned_zeros)((X.shape[1], width), dtype), overwrite


def _longest_chunk(X: Sparse, dtype: np.dtype, usual: int) -> int:
    """From a table, a CSC that needs no converting is read in place, however long."""
    in_place = has_long_columns(X) and X.values.dtype == dtype and X.values.flags.c_contiguous
    return max(usual, 4 * _LONG_CHUNK) if in_place else usual


def multiply_sparse(X: Sparse, table: np.ndarray, deterministic: bool) -> np.ndarray:
    out, overwrite = _output(X, table.shape[1], table.dtype, has_table=True)
    add = partial(add_from_table, Lookup.of(frozen(table)), overwrite)
    tasks = task_count(len(X.values) * (2 + 0.15 * table.shape[1]), deterministic)
    return _share(X, out, tasks, _copies(X, out, tasks), _longest_chunk(X, out.dtype, _USUAL_CHUNK), add)


def _whole_table(source: Source, stored: int) -> Lookup | None:
    """Tiles go straight into the processor's cache, so they are better to draw unless there are several chunks."""
    if table := source.cached(stored):
        return table
    limit = _TABLE_BYTES if stored > 2 * _USUAL_CHUNK else TILE_BYTES
    fits = source.height <= min(stored // 2, limit // (source.whole.rows * source.dtype.itemsize))
    return source.drawn() if fits else None


def gathering_pays(T: Projection, X: Sparse) -> bool:
    """Whether a table in the cache, read once for each entry, beats writing `S @ X` and reading it back."""
    if len(X.values) * (T.rows * X.dtype.itemsize + CACHE_LINE) * T.layers <= _WORK_OF_A_STAGE:
        return True
    if T.rows * X.dtype.itemsize <= CACHE_LINE and own_table_pays(T, X):
        return True
    if not T.hashing or T.layers > 1 or X.layout != "csc" or 4 * T.rows * T.hashing.buckets > _TABLE_BYTES:
        return False
    cells = T.hashing.buckets * X.shape[1]
    return cells * X.dtype.itemsize > _TABLE_BYTES and 3 * len(X.values) * T.rows < cells * (T.rows + 80)


def project_sparse(T: Projection, X: Sparse, deterministic: bool) -> np.ndarray:
    (n, d), stored, source, dtype = X.shape, len(X.values), Source(T, X), X.dtype
    distinct = min(n, T.hashing.buckets) if T.hashing and T.layers == 1 else n
    if distinct <= _LARGEST_TILE_ROWS or T.layers > 1:
        step = min(max(_USUAL_CHUNK, 512 * distinct), _LONG_CHUNK)
    else:
        # A tile has a row for each entry at worst, so narrow ones can be taller. CSR's entries share rows.
        sharing = stored // n if X.layout == "csr" else 1
        step = _SHORT_CHUNK * min(16, max(1, sharing, 8 * WIDE_BYTES // (T.rows * dtype.itemsize)))

    table = _whole_table(source, stored)
    out, overwrite = _output(X, T.rows, dtype, table is not None)
    # A large output is cleared by the system as its pages are first touched, which threads can share.
    touched = min(d, 64 * stored) if out.nbytes > LARGEST_REUSED else min(d, stored) / 4
    adding = stored * (4 + 0.03 * T.rows * dtype.itemsize) + touched * (T.rows + 64)
    tasks = task_count(adding + T.rows * min(distinct, stored) * T.layers, deterministic)
    is_few = T.rows >= _MANY_LANES and adding < _FEW_NANOSECONDS
    copies = 1 if is_few else _copies(X, out, tasks)
    add: Adder = partial(add_from_tiles, source)
    if table:
        add, tasks = partial(add_from_table, table, overwrite), task_count(adding, deterministic)
        step = _longest_chunk(X, dtype, max(step, _USUAL_CHUNK))
    elif is_few:
        add, tasks, step = partial(add_from_needed_rows, source), 1, stored
    outgrows_cache = T.rows * out.itemsize > WIDE_BYTES and out.nbytes > 2**23
    if X.layout == "csc" or not outgrows_cache or (distinct > _LARGEST_TILE_ROWS and stored > 2 * n):
        return _share(X, out, tasks, copies, step, add)
    # Loose entries would each fetch a row of the output from memory. Sorting a long run of them by column
    # takes less room than the output, and lets each row be visited once for the run.
    for start, stop in spans(stored, max(_LONG_CHUNK, out.nbytes // 32)):
        _share(Chunk.read(X, start, stop, dtype).as_csc(X.shape), out, tasks, 1, step, add)
    return out
