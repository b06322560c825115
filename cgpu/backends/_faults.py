"""Finds and names what is wrong inside a matrix. Runs on the host."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from ._matrix import Dense, Matrix, Sparse, to_host

_REBUILD = "rebuild the matrix with valid indices or a larger shape"


class MalformedSparse(ValueError):
    """Raised by a kernel's driver, which knows that an index is bad but not the user's orientation."""


class NotFinite(ValueError):
    """NaN or infinity in a matrix, or in sums of its entries."""


@contextlib.contextmanager
def located(block: Matrix, name: str, origin: tuple[int, int]) -> Iterator[None]:
    """Report a bad value in a block by its place in the whole matrix."""
    try:
        yield
        return
    except NotFinite:
        pass
    explain_failure(block, name, origin)


def check_structure(X: Sparse) -> None:
    """Raise unless the pointers ascend within the stored entries and every index is in range."""
    stored = len(X.values)
    if X.layout != "coo":
        pointers = X.pointers
        if pointers[0] != 0 or pointers[-1] > stored or (pointers[1:] < pointers[:-1]).any():
            raise MalformedSparse(
                f"the sparse matrix's indptr must rise from 0 to at most {stored}, its number of "
                f"stored entries; {_REBUILD}"
            )
        stored = int(pointers[-1])
    axes = [("row", X.rows, X.shape[0], "csr"), ("column", X.columns, X.shape[1], "csc")]
    for name, indices, extent, compressed_in in axes:
        if X.layout == compressed_in or not stored:
            continue
        used = indices[:stored]
        for worst in (int(used.min()), int(used.max())):
            if not 0 <= worst < extent:
                raise MalformedSparse(
                    f"sparse {name} index {worst} (stored entry {int((used == worst).argmax())}) is out of "
                    f"range for shape {X.shape}; {_REBUILD}"
                )


def explain_failure(X: Matrix, name: str = "X", origin: tuple[int, int] = (0, 0)) -> NoReturn:
    """Say why a pass over X met a bad index or gave a result that is not finite."""
    X = X.map_arrays(to_host)
    if isinstance(X, Sparse):
        check_structure(X)
    for top, left, piece in X.pieces(2**20):
        bad = np.argwhere(~np.isfinite(piece.values))
        if not len(bad):
            continue
        where = tuple(bad[0])
        row, column = where if isinstance(piece, Dense) else (axis[where] for axis in piece.coordinates())
        raise NotFinite(
            f"{name} has {'NaN' if np.isnan(piece.values[where]) else 'infinity'} at row "
            f"{origin[0] + top + row}, column {origin[1] + left + column} (counting from 0); "
            "remove or impute it"
        )
    mend = "convert it to float64" if X.dtype in (np.float32, np.complex64) else "scale it down"
    raise NotFinite(f"{name} is finite, but sums of its entries overflow {X.dtype}; {mend}")
