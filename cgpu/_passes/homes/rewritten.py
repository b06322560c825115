"""A new matrix from whole rows of X, in the same kind of home: at once in memory, and lazily for a file or Dask."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cgpu._base.chunked import Chunked, Graph, Piece, Stream
from cgpu._base.faults import Location
from cgpu._base.matrix import Dense, Matrix, Sparse, on_host
from cgpu._inputs import as_memory
from cgpu._passes.home import Setting
from cgpu._passes.rows import canonical, side_by_side
from cgpu.backends import Execution, _cuda, as_library_matrix, backend_for

from .stream import StreamHome

Rewrite = Callable[[Matrix, int], Matrix]
"""It takes some whole rows, dense or as a CSR without repeats, and the number of the first. Dask may pickle it."""


def _of_rows(rewrite: Rewrite, X: Matrix, top: int) -> Matrix:
    with backend_for(Execution("numpy" if on_host(X) else "cuda"), X).running(X):
        return rewrite(canonical(X), top)


def _of_stream(X: Stream, rewrite: Rewrite, where: Location, *, is_costly: bool) -> Stream:
    def pieces() -> Iterator[Piece]:
        with StreamHome(X, Setting(Execution("numpy", progress=False), where)) as home:
            for piece in home.pieces("rows"):
                yield piece._replace(matrix=_of_rows(rewrite, piece.matrix, piece.top))

    is_costly = is_costly or X.is_text or X.order != "rows"
    return replace(X, transposed=False, stored_order="rows", is_text=is_costly, stored_pieces=pieces)


def _of_chunks(rewrite: Rewrite, transposed: bool, name: str, chunks: list[Any], top: np.ndarray) -> Any:
    matrices = (as_memory(chunk, name) for chunk in chunks)
    return as_library_matrix(_of_rows(rewrite, side_by_side([X.T if transposed else X for X in matrices]), int(top[0])))


def _of_graph(X: Graph, rewrite: Rewrite, where: Location, *, is_costly: bool) -> Graph:
    import dask.array

    array, across = X.array, int(not X.transposed)
    if not X.sparse and len(array.chunks[across]) > 1:
        array = array.rechunk({across: -1, 1 - across: "auto"})
    tops = dask.array.from_array(np.cumsum([0, *array.chunks[1 - across][:-1]]), chunks=1)
    meta = np.empty((0, 0), X.dtype)
    meta = (
        Sparse("csr", (0, 0), meta.ravel(), np.zeros(1, np.int32), np.zeros(0, np.int32)).to_scipy()
        if X.sparse
        else meta
    )
    rows = dask.array.blockwise(
        partial(_of_chunks, rewrite, X.transposed, where.name), "iw", array, "ji" if X.transposed else "ij", tops, "i",
        new_axes={"w": X.shape[1]}, adjust_chunks={"i": array.chunks[1 - across]}, align_arrays=False,
        meta=meta if X.on_host else _cuda.to_device(meta), token="cgpu",
    )  # fmt: skip
    return replace(X, transposed=False, array=rows.persist() if is_costly else rows)


def rewritten(X: Matrix | Chunked, rewrite: Rewrite, where: Location, *, is_costly: bool = False) -> Matrix | Chunked:
    """X's rows after the rewrite, which keeps their shape and gives X's dtype.

    If it `is_costly`, an algorithm keeps a file's result in a temporary file, and Dask keeps its result on the workers.
    """
    if isinstance(X, Dense | Sparse):
        return _of_rows(rewrite, X, 0)
    if isinstance(X, Stream):
        return _of_stream(X, rewrite, where, is_costly=is_costly)
    assert isinstance(X, Graph)
    return _of_graph(X, rewrite, where, is_costly=is_costly)
