"""The core that every backend implements."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import Array, BackendName

from ._costs import Rates


class Backend(Protocol):
    """The core operations on a real, non-empty X of shape (n, d). Results are new arrays in `X.dtype`, in either order.

    Everything else is a fused operation, which `cgpu._passes.fusion` composes from these unless there is a kernel.

    A bad sparse index must never be followed. A backend raises `MalformedSparse` for it or, where that
    would stall a device, puts NaN in the result.
    """

    name: BackendName
    xp: Any
    """The array module of its arguments and results."""
    rates: Rates
    deterministic: bool
    workspace_cells: int
    """How large a block of `S @ X`, or of an operator's entries, may be."""

    def running(self, X: Matrix) -> AbstractContextManager[None]:
        """The context for all work on X: its device, or the thread limits."""

    def between_passes(self) -> AbstractContextManager[None]:
        """The context for a loop in which small LAPACK calls alternate with passes."""

    def scatter(self, S: Hashing, X: Matrix) -> Array:
        """`S @ X`, of shape (buckets, d)."""

    def scatters_first(self, T: Projection, X: Matrix) -> bool:
        """Whether `G @ (S @ X)` is quicker than `project`."""

    def project(self, T: Projection, X: Matrix) -> Array:
        """`(T @ X).T`, of shape (d, m), by adding up columns of T and without forming `S @ X`."""

    def multiply(self, X: Matrix, table: Array) -> Array:
        """`X.T @ table`, of shape (d, k), in the table's dtype. On a device, that is float64 or `X.dtype`."""

    def spread(self, S: Hashing, Y: Matrix, n: int) -> Array:
        """`S.T @ Y`, of shape (n, k)."""

    def expand(self, X: Sparse) -> Array:
        """X as a dense array. It may have no entries, and its structure has been checked."""

    def columns(self, T: Projection, count: int, dtype: np.dtype) -> Array:
        """`T[:, :count].T`."""

    def all_finite(self, result: Array) -> bool:
        """Whether a result of this backend has no NaN and no infinity."""

    def kernel_for(self, operation: str) -> Callable[..., Any] | None:
        """Its kernel for a fused operation, if it has one. The kernel returns NotImplemented for input it declines."""
