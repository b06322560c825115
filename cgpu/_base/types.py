"""The names by which signatures say what an array is, and which words an argument takes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

HostArray: TypeAlias = NDArray[Any]
if TYPE_CHECKING:
    from cupy import ndarray as DeviceArray
else:
    DeviceArray = type("ndarray", (), {"__module__": "cupy"})  # stands in, as CuPy is imported only on use
Array: TypeAlias = HostArray | DeviceArray
"""In either memory. NumPy's functions pass a device array on to CuPy."""
HomeArray: TypeAlias = Any
"""A result of a pass that stays in X's home: an `Array`, or a Dask array."""

Floats: TypeAlias = NDArray[np.floating[Any]]
Numbers: TypeAlias = NDArray[np.inexact[Any]]
Indices: TypeAlias = NDArray[np.intp]
Result = TypeVar("Result", covariant=True)


BackendName: TypeAlias = Literal["numpy", "numba", "cuda"]
Kind: TypeAlias = Literal["countgauss", "countsketch", "gaussian"]
Seed: TypeAlias = int | np.integer[Any] | np.random.Generator | np.random.RandomState | None


class SparseArray(Protocol):
    """One of SciPy's, which has no types of its own."""

    shape: tuple[int, int]

    def tolil(self) -> Any: ...
    def toarray(self) -> HostArray: ...
    def __getattr__(self, name: str) -> Any: ...
    def __getitem__(self, key: Any, /) -> Any: ...
    def __matmul__(self, other: Any, /) -> Any: ...


class _ScipySparse(Protocol):
    def tolil(self) -> Any: ...


class _Frame(Protocol):
    def to_numpy(self) -> Any: ...


class _OwnMatrix(Protocol):
    def _as_matrix(self) -> Any: ...


class _WithNotes(Protocol):
    @property
    def notes(self) -> tuple[str, ...]: ...


class _Shaped(Protocol):
    @property
    def shape(self) -> Any: ...


class _Lazy(Protocol):
    def map_blocks(self, *arguments: Any, **options: Any) -> Any: ...


DaskArray = TypeVar("DaskArray", bound=_Lazy)

HostMatrix: TypeAlias = HostArray | _ScipySparse | _Frame | _OwnMatrix | _WithNotes | list[Any] | tuple[Any, ...]
"""Input whose results are NumPy arrays, whatever the backend."""
MatrixLike: TypeAlias = HostMatrix | _Shaped
"""Any input of docs/operators.md."""
