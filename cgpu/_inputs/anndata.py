"""AnnData's main matrix, in memory or backed by its file. A view of a backed file stays in the file."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cgpu._base import chunked
from cgpu._base.chunked import Order, Piece, Stream
from cgpu._base.matrix import working_dtype
from cgpu._base.optional import imported_name, is_instance

from .common import Adapted, Names, NotNumeric, check_layout, contents


def accepts(X: Any) -> bool:
    return is_instance(X, "anndata", "AnnData", "Raw") or is_instance(X, "anndata.abc", "CSRDataset", "CSCDataset")


def _stored(file: Any, *keys: str) -> Any:
    if not file.is_open:
        file.open()
    node = next((file[key] for key in keys if key in file), None)
    return imported_name("anndata.io", "sparse_dataset")(node) if is_instance(node, "h5py", "Group") else node


def _positions(selection: Any, size: int) -> np.ndarray | None:
    """The positions that a selection takes, or None if it takes all in order."""
    chosen = np.atleast_1d(np.arange(size)[selection]).ravel()
    return None if len(chosen) == size and (np.diff(chosen) == 1).all() else chosen


def _raw_genes(raw: Any, name: str) -> np.ndarray | None:
    """A selection from a backed `raw` keeps only the names of its genes, and not their positions."""
    whole = (raw._adata._adata_ref if raw._adata.is_view else raw._adata).raw
    if raw.var_names.equals(names := whole.var_names):
        return None
    is_unique = ~names.duplicated(keep=False)
    if ((found := names[is_unique].get_indexer(raw.var_names)) < 0).any():
        raise ValueError(
            f"{name} selects genes of a backed file's raw matrix by names that are not unique there, and AnnData does "
            "not keep their positions; select from adata.raw.to_adata(), or from the file read into memory"
        )
    return np.flatnonzero(is_unique)[found]


def _lines(stored: Any, wanted: np.ndarray, axis: int, ends: np.ndarray) -> Any:
    """The wanted rows or columns. One read serves them all, unless it would bring in far more than they hold."""
    low, high = int(wanted.min()), int(wanted.max()) + 1
    read: slice | np.ndarray
    if ends[high] - ends[low] <= 2 * chunked.PART_ENTRIES:
        read, places = slice(low, high), wanted - low
    else:
        read, places = np.unique(wanted, return_inverse=True)
    block = stored[:, read] if axis else stored[read]
    if len(places) == block.shape[axis] and (np.diff(places) == 1).all():
        return block
    return block[:, places] if axis else block[places]


def _backed(stored: Any, rows: np.ndarray | None, columns: np.ndarray | None, name: str) -> Adapted:
    """A selection from a matrix in a file, read in runs of the rows or the columns that it is stored by."""
    from . import as_memory

    is_sparse = hasattr(stored, "format")
    if not is_sparse and rows is None and columns is None:
        return contents(stored, name)
    check_layout(stored.shape, stored.dtype, name)
    axis, selections = int(is_sparse and stored.format == "csc"), (rows, columns)
    n, d = (int(size if chosen is None else len(chosen)) for chosen, size in zip(selections, stored.shape, strict=True))
    if not n * d:
        return contents(np.zeros((n, d), stored.dtype), name)

    def pieces() -> Iterator[Piece]:
        along, across = selections[axis], selections[1 - axis]
        along = np.arange(stored.shape[axis]) if along is None else along
        ends = stored.group["indptr"][:] if is_sparse else np.arange(stored.shape[0] + 1) * stored.shape[1]
        sizes = np.cumsum(np.diff(ends)[along], dtype=np.int64)
        cuts = np.searchsorted(sizes, np.arange(0, sizes[-1], chunked.PART_ENTRIES // 2), "right").tolist()
        for start, stop in itertools.pairwise(sorted({0, *cuts, len(along)})):
            run = _lines(stored, along[start:stop], axis, ends)
            run = run if across is None else run[across] if axis else run[:, across]
            yield Piece(start * (1 - axis), start * axis, as_memory(run, name), stop / len(along))

    order: Order = "columns" if axis else "rows"
    dtype = working_dtype(stored.dtype)
    stream = Stream(shape=(n, d), dtype=dtype, sparse=is_sparse, stored_order=order, stored_pieces=pieces)
    return Adapted(stream, vector=False)


def convert(X: Any, name: str) -> Adapted:
    if not is_instance(X, "anndata", "AnnData", "Raw"):
        return _backed(X, None, None, name)
    data = X._adata if (is_raw := is_instance(X, "anndata", "Raw")) else X
    matrix = _stored(data.file, *(("raw/X", "raw.X") if is_raw else ("X",))) if data.isbacked else X.X
    if matrix is None:
        raise NotNumeric(f"{name} is an AnnData without a matrix X; pass one of its layers")
    if not data.isbacked:
        return contents(matrix, name)
    selections = (data._oidx, data._vidx) if data.is_view else (slice(None),) * 2
    rows = _positions(selections[0], matrix.shape[0])
    return _backed(matrix, rows, _raw_genes(X, name) if is_raw else _positions(selections[1], matrix.shape[1]), name)


def names(X: Any) -> Names | None:
    return Names(lambda: X.obs_names, X.var_names) if is_instance(X, "anndata", "AnnData", "Raw") else None
