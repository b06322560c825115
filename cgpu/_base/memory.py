"""Refuses an allocation that cannot succeed, before the operating system kills the process for it."""

from __future__ import annotations

import contextlib
import math
import os
import re
import sys
from pathlib import Path

import numpy as np

_ALWAYS_ALLOWED = 2**27  # below this, asking the system costs more than it protects


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"


def available_bytes() -> int:
    limits = [sys.maxsize]
    with contextlib.suppress(OSError):
        fields = re.findall(r"(?:MemAvailable|SwapFree):\s+(\d+)", Path("/proc/meminfo").read_text())
        limits.append(1024 * sum(map(int, fields)) or sys.maxsize)
    if len(limits) == 1:
        with contextlib.suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(OSError, ValueError):
        cap = re.search(r"Max address space\s+(\d+)", Path("/proc/self/limits").read_text())
        if cap:
            mapped = int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
            limits.append(max(0, int(cap[1]) - mapped))
    return min(limits)


def fits_in_memory(size: int) -> bool:
    return size <= _ALWAYS_ALLOWED or size <= available_bytes()


def require_memory(
    shape: tuple[int, ...], dtype: np.dtype, what: str = "the result", mend: str = "work in blocks"
) -> None:
    size = math.prod(shape) * dtype.itemsize
    if size > _ALWAYS_ALLOWED and size > (available := available_bytes()):
        raise MemoryError(
            f"{what}, {' x '.join(map(str, shape))} {dtype}, needs {format_bytes(size)}, but only "
            f"{format_bytes(available)} of memory is available; {mend}"
        )
