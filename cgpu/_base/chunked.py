"""Matrices that are never whole in one memory. Each kind has its home in `_passes`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from .matrix import Matrix

PART_ENTRIES = 2**22

Order: TypeAlias = Literal["rows", "columns", "tiles", "entries"]
"""Pieces are runs of whole rows or columns, rectangles that do not overlap, or sparse terms of a sum."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Chunked:
    shape: tuple[int, int]
    dtype: np.dtype
    """In which it is summed."""
    sparse: bool
    stored: int | None = None
    """About how many entries a sparse one has, if that is known without a pass."""
    on_host: bool = True
    transposed: bool = False
    """Whether this is the transpose of what is stored. `shape` has been swapped already, and nothing else."""

    @property
    def T(self) -> Self:
        return replace(self, shape=self.shape[::-1], transposed=not self.transposed)


class Piece(NamedTuple):
    top: int
    left: int
    matrix: Matrix
    done: float
    """The fraction of the whole that has been read."""

    @property
    def T(self) -> Piece:
        return Piece(self.left, self.top, self.matrix.T, self.done)


@dataclass(frozen=True, eq=False, kw_only=True)
class Stream(Chunked):
    """Read anew on each pass."""

    stored_order: Order
    is_text: bool = False
    stored_pieces: Callable[[], Iterator[Piece]]

    @property
    def order(self) -> Order:
        transposed: dict[Order, Order] = {"rows": "columns", "columns": "rows"} if self.transposed else {}
        return transposed.get(self.stored_order, self.stored_order)

    def pieces(self) -> Iterator[Piece]:
        return (piece.T if self.transposed else piece for piece in self.stored_pieces())


@dataclass(frozen=True, eq=False, kw_only=True)
class Graph(Chunked):
    array: Any
    """A two-dimensional Dask array."""
    lazy: bool = True
    """Whether a product with it is a Dask array too."""
