"""How every CPU kernel is compiled and fed."""

from __future__ import annotations

import platform
import secrets
import zlib
from collections.abc import Callable
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from cgpu._version import __version__

from .disk_cache import keep_on_disk

# An unsigned index spares numba's test for a negative one, which blocks vectorisation.
u64: Any = np.uint64
# The arrays that a Dask worker has received are rarely aligned, and copying them would double the time of each pass.
_LOADS_AT_ANY_ADDRESS = platform.machine().lower() in ("x86_64", "amd64", "arm64", "aarch64")


def _checksum(source: Traversable) -> int:
    """The checksum of a module, or of all those in a package, which may be inside a zip."""
    if source.is_dir():
        members = sorted(source.iterdir(), key=lambda member: member.name)
        kept = (member for member in members if member.name.endswith(".py") or member.name.isalpha())
        return zlib.crc32(repr([_checksum(member) for member in kept]).encode())
    return zlib.crc32(source.read_bytes()) if source.is_file() else 0


# A kernel's code depends on the files that it inlines from, as well as on its own.
_ROOT = resources.files("cgpu")
_INLINED = _checksum(_ROOT / "backends" / "_numba"), _checksum(_ROOT / "_base" / "generator.py")
_FINGERPRINT = zlib.crc32(repr((__version__, _INLINED)).encode())

# Kernels allocate nothing, so they can do without numba's atomic reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


NEWEST_TESTED = (0, 68)  # the version of numba up to which the short pipeline is used
_IS_SHORT = not numba.config.DISABLE_JIT and numba.version_info.short <= NEWEST_TESTED
if _IS_SHORT:
    from . import pipeline


def kernel(function: Callable[..., Any], fastmath: Any = False, variant: tuple[int, ...] = ()) -> Any:
    """Compile on first use, release the GIL, and cache on disk wherever a cache can be written."""
    function.__qualname__ = "_".join([function.__name__, *map(str, variant), f"{_FINGERPRINT:08x}"])
    options = _OPTIONS | ({"pipeline_class": pipeline.Pipeline} if _IS_SHORT else {})
    dispatcher = numba.njit(nogil=True, fastmath=fastmath, **options)(function)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(dispatcher, loads_directly=_IS_SHORT)
    return dispatcher


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered and fused, so that they vectorise. NaN still propagates."""
    return kernel(function, {"reassoc", "contract"})


def _for_kernels(function: Callable[..., Any], inline: bool) -> Any:
    if function.__closure__:
        # numba tells a closure's variants apart by a counter, which each process starts anew. Cached kernels from two
        # processes could then hold different code under one symbol, and the linker would give both the first.
        function.__qualname__ += f"_{secrets.token_hex(8)}"
    if _IS_SHORT:
        return pipeline.for_kernels(function, inline)
    return numba.njit(fastmath=False, forceinline=inline, no_cpython_wrapper=True, **_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A function for kernels alone. Its arithmetic stays exact whatever its caller allows."""
    return _for_kernels(function, inline=True)


def subroutine(function: Callable[..., Any]) -> Any:
    """A function for kernels alone, which `never_inline` can keep apart from them."""
    return _for_kernels(function, inline=False)


@intrinsic
def never_inline(typing: Any) -> Any:
    """Keep the calling function apart, so that its loop has the registers to itself."""
    return numba.void(), lambda _, builder, *__: builder.function.attributes.add("noinline")


def readonly(array: np.ndarray, dtype: np.dtype | None = None) -> np.ndarray:
    """Contiguous and read-only: inputs of every origin then share one compiled signature."""
    array = np.ascontiguousarray(array, dtype)
    view = array.view() if array.flags.aligned or _LOADS_AT_ANY_ADDRESS else array.copy()
    view.flags.writeable = False
    return view


def suits_blas(array: np.ndarray, dtype: np.dtype) -> bool:
    """NumPy hands BLAS only operands with a unit stride, and is very slow on the others."""
    return array.dtype == dtype and dtype.itemsize in array.strides and min(array.strides) > 0


def readable_in_place(lines: np.ndarray, dtype: np.dtype) -> bool:
    """Whether each row of a 2-D array is a plain run of `dtype`, at a forward distance from the last."""
    between, along = lines.strides
    plain = lines.dtype == dtype and lines.flags.aligned
    return plain and along == dtype.itemsize and between >= 0 and between % dtype.itemsize == 0


def flat_lines(lines: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, int]:
    """A 2-D array as a flat buffer and the distance between its rows; copies only if it must."""
    if lines.flags.c_contiguous or not readable_in_place(lines, dtype):
        return readonly(lines, dtype).ravel(), lines.shape[1]
    pitch = lines.strides[0] // dtype.itemsize
    length = pitch * (len(lines) - 1) + lines.shape[1]
    if type(owner := lines.base) is np.ndarray and owner.flags.c_contiguous:  # far quicker than `as_strided`
        return readonly(np.ndarray(length, dtype, owner, lines.ctypes.data - owner.ctypes.data)), pitch
    return np.lib.stride_tricks.as_strided(lines, (length,), (dtype.itemsize,), writeable=False), pitch


@helper
def within(indices: Any, extent: int) -> bool:
    """Whether all the indices are from 0 to below `extent`. It has no branch, and so vectorises."""
    outside = False
    for k in range(len(indices)):
        outside |= u64(indices[k] + 0) >= u64(extent)
    return not outside
