"""How much of the device's memory there is to be had, and what to say when it runs out."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import cupy

from cgpu._base.cache import DEVICE_ENTRIES

_PROBES = 8


def _largest_reserve(free: int, total: int) -> int:
    """What another library's allocator can give. Only sizes that the driver lacks are tried, so no pool grows."""
    for step in range(_PROBES - 1, 0, -1):
        if (size := total * step // _PROBES) > free:
            with contextlib.suppress(MemoryError):
                cupy.cuda.alloc(size)
                return size
    return free


def free_bytes() -> int:
    """What the allocator in use can give, within its limit."""
    free, total = cupy.cuda.runtime.memGetInfo()
    pool = getattr(cupy.cuda.get_allocator(), "__self__", None)
    if not isinstance(pool, cupy.cuda.MemoryPool):
        return _largest_reserve(free, total)
    allowed = (pool.get_limit() or total) - pool.used_bytes()
    return max(0, min(free + pool.free_bytes(), allowed))


@contextlib.contextmanager
def explained_memory_errors() -> Iterator[None]:
    """Thrust and RMM raise a plain `MemoryError`, with the words of C++."""
    try:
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
