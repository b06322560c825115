"""AnnData's main matrix, in memory or backed by its file."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base import chunked
from .._base.chunked import Piece, Stream
from .._base.matrix import working_dtype
from .._base.optional import is_instance
from .common import Adapted, NotNumeric, check_layout, contents


def accepts(X: Any) -> bool:
    return is_instance(X, "anndata", "AnnData", "Raw") or is_instance(
        X, "anndata.abc", "CSRDataset", "CSCDataset"
    )


def _backed_sparse(X: Any, name: str) -> Stream:
    from . import as_memory

    check_layout(X.shape, X.dtype, name)
    by_rows, shape = X.format == "csr", (int(X.shape[0]), int(X.shape[1]))

    def pieces() -> Iterator[Piece]:
        pointers = np.asarray(X.group["indptr"][:])
        cuts = np.searchsorted(pointers, np.arange(0, pointers[-1], chunked.PART_ENTRIES // 2)).tolist()
        owners = len(pointers) - 1
        starts = sorted({0, *cuts} - {owners}) or [0]
        for start, stop in zip(starts, [*starts[1:], owners], strict=True):
            run = as_memory(X[start:stop] if by_rows else X[:, start:stop], name)
            yield Piece(start * by_rows, start * (not by_rows), run, stop / max(1, owners))

    order: Any = "rows" if by_rows else "columns"
    return Stream(
        shape=shape, dtype=working_dtype(X.dtype), sparse=True, stored_order=order, stored_pieces=pieces
    )


def convert(X: Any, name: str) -> Adapted:
    if not is_instance(X, "anndata", "AnnData", "Raw"):
        return Adapted(_backed_sparse(X, name), False)
    if (matrix := X.X) is None:
        raise NotNumeric(f"{name} is an AnnData without a matrix X; pass one of its layers")
    return contents(matrix, name)
