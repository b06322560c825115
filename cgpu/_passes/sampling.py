"""Takes some of X's rows into memory, with one pass."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cgpu._base.faults import check_structure
from cgpu._base.generator import words
from cgpu._base.matrix import Dense, Matrix, Sparse, on_host, to_host

from .home import Home, Part, Pass, Setting, new_home
from .rows import by_rows, runs_of_rows


def random_rows(n: int, count: int, seed: int) -> np.ndarray:
    """Ascending row numbers, one from each of `count` equal stretches. Sorted data is then sampled evenly."""
    bounds = np.arange(count + 1) * n // count
    draws = words(seed, np.arange(count, dtype=np.uint64)) % np.diff(bounds).astype(np.uint64)
    return bounds[:-1] + draws.astype(np.int64)


def _rows_of(part: Part, X: Matrix, rows: np.ndarray) -> Matrix:
    if isinstance(X, Dense):
        return Dense(X.values[part.put(rows)])
    if on_host(X):
        taken = X.to_scipy(X.values.dtype if X.values.dtype.char in "bhilqBHILQ" else None)[rows]
        return Sparse("csr", taken.shape, taken.data, taken.indptr, taken.indices)
    starts, stops = to_host(X.rows[part.put(np.array([rows, rows + 1]))]).astype(np.int64)
    pointers = np.append(0, np.cumsum(stops - starts))
    places = part.put(np.repeat(starts - pointers[:-1], stops - starts) + np.arange(pointers[-1]))
    return Sparse(
        "csr", (len(rows), X.shape[1]), X.values[places], part.put(pointers.astype(X.rows.dtype)), X.columns[places]
    )


def _stacked(pieces: list[Matrix]) -> Matrix:
    """The pieces, one above the other, on the host."""
    pieces = [piece.map_arrays(to_host) for piece in pieces]
    if not any(piece.sparse for piece in pieces):
        return Dense(np.concatenate([piece.values for piece in pieces]))
    blocks = [sp.csr_array(each.to_scipy() if isinstance(each, Sparse) else each.values) for each in pieces]
    X = sp.vstack(blocks, "csr")
    return Sparse("csr", X.shape, X.data, X.indptr, X.indices)


def chosen_rows(X: Home, rows: np.ndarray) -> Home:
    """A copy of those rows, whose numbers must ascend. It is on a GPU only if all of X is."""

    def step(part: Part) -> list[Matrix]:
        own = rows[slice(*np.searchsorted(rows, [part.top, part.top + part.matrix.shape[0]]))] - part.top
        if not len(own):
            return []
        if isinstance(matrix := part.matrix, Sparse) and matrix.layout == "csc" and on_host(matrix):
            runs = runs_of_rows(matrix, matrix.shape[0])
        else:
            runs = iter([(slice(0, matrix.shape[0]), by_rows(matrix))])
            if isinstance(matrix, Sparse) and matrix.other_layout is None:
                check_structure(matrix)
        taken = [_rows_of(part, run, own[(span.start <= own) & (own < span.stop)] - span.start) for span, run in runs]
        return [each.map_arrays(to_host) for each in taken] if X_is_in_pieces else taken

    X_is_in_pieces = X.passes_are_costly
    pieces = X.run(Pass(step, needs="rows"))
    matrix, execution = pieces[0] if len(pieces) == 1 else _stacked(pieces), X.setting.execution
    execution = execution.for_host_arrays() if on_host(matrix) else execution
    setting = Setting(execution, replace(X.setting.where, transposed=False), progress=X.setting.progress)
    sample = new_home(matrix, setting)
    sample.resources = X.resources
    return sample
