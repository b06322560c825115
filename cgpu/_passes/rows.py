"""Cuts and joins the rows of a part, in whichever memory it is. NumPy's functions pass device arrays to CuPy."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cgpu._base.faults import FAILED_SORT, check_structure
from cgpu._base.matrix import Dense, Matrix, Sparse, SparseFormat, on_host, spans
from cgpu._base.types import Array
from cgpu.backends import as_csr, without_repeats

from .dense.formulas import on_device
from .home import Part

_BLOCK_ENTRIES = 2**21
_FEW_ENTRIES = 8  # columns for each entry
_MOST_CONVERTED, _SLICES = 2**22, 8  # a larger CSC becomes a CSR in so many slices


def block_height(width: int) -> int:
    return max(1, _BLOCK_ENTRIES // max(1, width))


def entries_of(X: Matrix) -> tuple[Array, Array, Array]:
    """The values, the rows and the columns of X's stored entries."""
    if isinstance(X, Dense):
        rows, columns = np.nonzero(X.values)
        return X.values[rows, columns].astype(X.dtype), rows, columns
    check_structure(X)
    rows, columns = X.coordinates()
    return X.values[: len(rows)].astype(X.dtype, copy=False), rows, columns


def side_by_side(matrices: list[Matrix]) -> Matrix:
    if len(matrices) == 1:
        return matrices[0]
    if not any(X.sparse for X in matrices):
        return Dense(np.concatenate([X.values for X in matrices], axis=1))
    lefts = [0, *itertools.accumulate(X.shape[1] for X in matrices)]
    values, rows, columns = zip(*map(entries_of, matrices), strict=True)
    moved = [indices.astype(np.int64) + left for indices, left in zip(columns, lefts, strict=False)]
    shape = matrices[0].shape[0], lefts[-1]
    return Sparse("coo", shape, np.concatenate(values), np.concatenate(rows), np.concatenate(moved))


def by_rows(X: Matrix) -> Matrix:
    """X as it is if it is dense or a CSR, and else as a checked CSR."""
    if isinstance(X, Dense) or X.layout == "csr":
        return X
    if X.other_layout is None:
        check_structure(X)
    return as_csr(X)


def canonical(X: Matrix) -> Matrix:
    """X as it is if it is dense, and else as a checked CSR with at most one entry in each cell."""
    if isinstance(X, Dense):
        return X
    X = as_csr(X) if (X := without_repeats(X)).layout != "csr" else X
    return X if X.used == len(X.values) else X[0 : X.shape[0]]


def _runs_of_a_large_csc(X: Sparse, height: int) -> Iterator[tuple[slice, Matrix]]:
    """Each slice of its rows is converted on its own, so that X is never copied whole."""
    check_structure(X)
    whole = X.to_scipy(X.values.dtype if X.values.dtype.kind in "iu" else None)
    for top, bottom in spans(X.shape[0], -(-X.shape[0] // _SLICES)):
        own = whole[top:bottom].tocsr()
        for rows, run in runs_of_rows(Sparse("csr", own.shape, own.data, own.indptr, own.indices, X.precise), height):
            yield slice(top + rows.start, top + rows.stop), run
        del own, run


def runs_of_rows(X: Matrix, height: int) -> Iterator[tuple[slice, Matrix]]:
    """Consecutive runs of at most so many of X's rows, checked. Those of a sparse X are CSRs."""
    if isinstance(X, Sparse) and X.layout == "csc" and on_host(X) and len(X.values) > _MOST_CONVERTED:
        return _runs_of_a_large_csc(X, height)
    if isinstance(X := by_rows(X), Sparse) and X.other_layout is None:
        check_structure(X)
    if height >= X.shape[0] and (not isinstance(X, Sparse) or X.used == len(X.values)):
        return iter([(slice(0, X.shape[0]), X)] * bool(X.shape[0]))
    return ((slice(*span), X[slice(*span)]) for span in spans(X.shape[0], height))


def checked_ascending(array: Array) -> Array:
    """The result of a sort along the last axis. Short of memory, CuPy before 14.1 leaves it unsorted without a word."""
    if on_device(array) and (array[..., 1:] < array[..., :-1]).any():
        raise MemoryError(FAILED_SORT)
    return array


def without_empty_rows(X: Matrix) -> tuple[Matrix, Array | None]:
    """X without its empty rows, and the others' numbers, if it has more rows than entries; else X and None."""
    if isinstance(X, Dense) or X.shape[0] <= len(X.values):
        return X, None
    values, rows, columns = entries_of(X)
    used = checked_ascending(np.unique(rows))
    return Sparse("coo", (len(used), X.shape[1]), values, np.searchsorted(used, rows), columns), used


def narrowed(X: Matrix, table: Array) -> tuple[Matrix, Array]:
    """X without its empty columns, and the table's rows for the others, if X has few entries beside its width.

    A product of the two then costs what X's entries do, whatever the table's size and layout.
    """
    if not (isinstance(X, Sparse) and on_host(X) and 0 < _FEW_ENTRIES * len(X.values) < X.shape[1]):
        return X, table
    check_structure(X)
    rows, columns = (X.rows, X.columns[: X.used]) if X.layout == "csr" else X.coordinates()
    layout: SparseFormat = "csr" if X.layout == "csr" else "coo"
    places = np.arange(count := len(columns), dtype=rows.dtype)  # a row for each entry needs no sort
    return Sparse(layout, (X.shape[0], max(1, count)), X.values[:count], rows, places, X.precise), table[
        columns if count else [0]
    ]


def _only_columns(part: Part, X: Sparse, wanted: np.ndarray) -> Sparse:
    """The `wanted` columns of X, whose numbers must ascend."""
    values, rows, columns = entries_of(X)
    slots = np.minimum(np.searchsorted(table := part.put(wanted), columns), len(wanted) - 1)
    chosen = table[slots] == columns
    return Sparse("coo", (X.shape[0], len(wanted)), values[chosen], rows[chosen], slots[chosen])


def dense_rows(
    part: Part, X: Matrix | None = None, columns: np.ndarray | None = None, least_height: int = 1
) -> Iterator[tuple[slice, Array]]:
    """Bounded float64 blocks of the part or of X, of all its columns or of some, with their entries checked."""
    X = part.matrix if X is None else X
    height = max(least_height, block_height(X.shape[1] if columns is None else len(columns)))
    if columns is not None and isinstance(X, Sparse):
        wanted, columns = np.unique(columns, return_inverse=True)
        X = _only_columns(part, X, wanted)
    picked = slice(None) if columns is None else part.put(columns)
    for rows, run in runs_of_rows(X, height):
        block = run.values if isinstance(run, Dense) else part.backend.expand(replace(run, precise=True))
        yield rows, part.checked(block[:, picked].astype(np.float64, copy=False))
