"""How much of the device's memory there is to be had, and what to say when it runs out."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import cupy

from cgpu._base.cache import DEVICE_ENTRIES

_PROBES = 8


class _Reporting:
    """Wraps an allocator, so that running out is a `MemoryError`, as it is with CuPy's pool.

    Without the pool CuPy raises the runtime's own error, and torch's allocator raises a `RuntimeError`.
    """

    def __init__(self, allocate: Callable[[int], Any]) -> None:
        self._allocate = allocate

    def __call__(self, size: int) -> Any:
        try:
            return self._allocate(size)
        except RuntimeError as error:
            if "out of memory" not in str(error):
                raise
            free, total = cupy.cuda.runtime.memGetInfo()
            raise cupy.cuda.memory.OutOfMemoryError(size, total - free) from error


def _pool_in_use() -> Any:
    pool = getattr(cupy.cuda.get_allocator(), "__self__", None)
    return pool if isinstance(pool, cupy.cuda.MemoryPool) else None


def _reporting_allocator() -> contextlib.AbstractContextManager[None]:
    """A context, for this thread alone, in which every failed allocation is a `MemoryError`."""
    allocator = cupy.cuda.get_allocator()
    if isinstance(allocator, _Reporting) or _pool_in_use():
        return contextlib.nullcontext()
    return cupy.cuda.using_allocator(_Reporting(allocator))


def _largest_reserve(free: int, total: int) -> int:
    """What another library's allocator can give. Only sizes that the driver lacks are tried, so no pool grows."""
    for step in range(_PROBES - 1, 0, -1):
        if (size := total * step // _PROBES) > free:
            with contextlib.suppress(MemoryError), _reporting_allocator():
                cupy.cuda.alloc(size)
                return size
    return free


def free_bytes() -> int:
    """What the allocator in use can give, within its limit."""
    free, total = cupy.cuda.runtime.memGetInfo()
    if not (pool := _pool_in_use()):
        return _largest_reserve(free, total)
    allowed = (pool.get_limit() or total) - pool.used_bytes()
    return max(0, min(free + pool.free_bytes(), allowed))


@contextlib.contextmanager
def explained_memory_errors() -> Iterator[None]:
    """Thrust and RMM raise a plain `MemoryError`, with the words of C++."""
    try:
        with _reporting_allocator():
            yield
    except MemoryError as error:
        is_from_device = isinstance(error, cupy.cuda.memory.OutOfMemoryError) or str(error).startswith("std::bad_alloc")
        if not is_from_device:
            raise
        DEVICE_ENTRIES.clear()
        raise MemoryError(
            f"GPU {cupy.cuda.runtime.getDevice()} is out of memory ({error}); free other arrays, use a smaller m, "
            "or keep X on the host and pass backend='cuda', which sends it up in chunks"
        ) from error
