"""Global-memory traffic, with no cache assumed: every request of every warp counts.

Threads run one at a time, so a warp's request is rebuilt afterwards. It is its lanes' n-th executions of
one load instruction between two barriers.
"""

from dataclasses import dataclass

import numpy as np

SECTOR = 32
_CAPACITY = 2**23


@dataclass(frozen=True)
class Traffic:
    reads_per_byte: float
    """Bytes that warps requested from the watched arrays, per byte of them."""
    sector_use: float
    """The share of the 32-byte sectors fetched for those requests that they used."""
    global_atomics: int


def _group_numbers(*keys):
    """Equal tuples of keys get equal numbers."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        ranks = np.unique(key, return_inverse=True)[1]
        numbers = np.unique(numbers * (ranks.max() + 1) + ranks, return_inverse=True)[1]
    return numbers


def _occurrence(groups):
    """How many earlier items are in the same group."""
    order = np.argsort(groups, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return counts


def measure(machine, arrays, action):
    """The traffic of `action()` on some contiguous CuPy arrays."""
    ranges = [(array.data.ptr, array.data.ptr + array.nbytes) for array in arrays]
    trace, settings = np.empty((_CAPACITY, 7), np.int64), machine.settings
    settings.trace, settings.trace_capacity = trace.ctypes.data, _CAPACITY
    settings.traced = settings.global_atomics = 0
    settings.trace_from, settings.trace_to = min(ranges)[0], max(ranges)[1]
    try:
        action()
    finally:
        settings.trace_to = 0
    trace = trace[: settings.traced]
    watched = np.any([(low <= trace[:, 5]) & (trace[:, 5] < high) for low, high in ranges], axis=0)
    launch, block, barriers, thread, site, address, size = trace[watched].T
    instruction = _group_numbers(launch, block, barriers, site)
    request = _group_numbers(instruction, thread // 32, _occurrence(_group_numbers(instruction, thread)))
    requested = size[np.unique(_group_numbers(request, address), return_index=True)[1]].sum()
    sectors = _group_numbers(request, address // SECTOR).max() + 1
    return Traffic(
        requested / sum(array.nbytes for array in arrays),
        requested / (SECTOR * sectors),
        settings.global_atomics,
    )
