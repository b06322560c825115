"""Finds and names what is wrong inside a matrix. Only single numbers leave a device."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from .matrix import Dense, Matrix, Sparse, spans

FAILED_SORT = "std::bad_alloc in a sort"  # as CuPy itself says from 14.1 on, when a sort lacks memory

_SEARCHED_AT_ONCE = 2**20
_REBUILD = "rebuild the matrix with valid indices or a larger shape"


class MalformedSparse(ValueError):
    """Raised by a kernel's driver, which knows that an index is bad but not the user's orientation."""


class NotFinite(ValueError):
    """NaN or infinity in a matrix, or in sums of its entries."""


class Overflow(NotFinite):
    """The entries are finite, and a result is not."""


@dataclass(frozen=True)
class Location:
    """Where a block lies in a user's matrix, so that a fault in it is reported by its place there."""

    name: str = "X"
    top: int = 0
    left: int = 0
    transposed: bool = False
    """Whether the block is seen transposed. `top` and `left` are as the user sees them."""

    @property
    def T(self) -> Location:
        return Location(self.name, self.top, self.left, not self.transposed)

    def shifted(self, down: int, across: int) -> Location:
        down, across = (across, down) if self.transposed else (down, across)
        return Location(self.name, self.top + down, self.left + across, self.transposed)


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


def _first_not_finite(X: Matrix) -> tuple[int, int, complex] | None:
    if isinstance(X, Dense):
        for top, left, piece in X.pieces(_SEARCHED_AT_ONCE) if X.values.size else ():
            if (bad := ~np.isfinite(values := piece.values.astype(X.dtype, copy=False))).any():
                row, column = divmod(int(bad.argmax()), piece.shape[1])
                return top + row, left + column, complex(values[row, column])
        return None
    check_structure(X)
    for start, stop in spans(X.used, _SEARCHED_AT_ONCE):
        if (bad := ~np.isfinite(X.values[start:stop])).any():
            entry = start + int(bad.argmax())
            row, column = (
                int((indices <= entry).sum()) - 1 if X.layout == compressed_in else int(indices[entry])
                for indices, compressed_in in ((X.rows, "csr"), (X.columns, "csc"))
            )
            return row, column, complex(X.values[entry])
    return None


def overflow_message(name: str, dtype: np.dtype) -> str:
    mend = "convert it to float64" if dtype in (np.float32, np.complex64) else "scale it down"
    return f"{name} is finite, but sums of its entries overflow {dtype}; {mend}"


def check_entries(X: Matrix, where: Location) -> None:
    """Raise for a bad index, NaN or infinity."""
    if found := _first_not_finite(X.T if where.transposed else X):
        row, column, value = found
        raise NotFinite(
            f"{where.name} has {'NaN' if np.isnan(value) else 'infinity'} at row {where.top + row}, "
            f"column {where.left + column} (counting from 0); remove or impute it"
        )


def explain_failure(X: Matrix, where: Location) -> NoReturn:
    """Say why a pass over X met a bad index or gave a result that is not finite."""
    check_entries(X, where)
    raise Overflow(overflow_message(where.name, X.dtype))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the caller's own line, however deep in cgpu the cause was found."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "cgpu":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
