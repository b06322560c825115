"""The output of a kernel that adds. sink.cuh explains its modes."""

from __future__ import annotations

import math
from collections.abc import Callable

import cupy
import numpy as np

from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning

from .launch import Struct, blocks_for, launch


def _replicas(size: int, terms: int) -> int:
    worthwhile = min(tuning.CONTENDED_CELLS // size, terms // (tuning.TERMS_PER_REPLICA_CELL * size))
    return 1 << (max(1, min(worthwhile, tuning.MOST_REPLICAS)).bit_length() - 1)


def accumulate(
    shape: tuple[int, int], dtype: np.dtype, terms: int, exact: bool, run: Callable[[Struct], None], planes: int = 1,
    contended: bool = True,
) -> DeviceArray:  # fmt: skip
    """Call `run(sink)` to add `terms` terms. A row of the sink is kept in `planes` parts, to be interleaved."""
    size = math.prod(shape)
    if exact:
        fixed_point = cupy.zeros(size, np.int32), cupy.zeros(2 * size, np.uint64), 62 - terms.bit_length()
        for measuring in (True, False):
            run(sink := (None, shape[1], size, 1, measuring, *fixed_point))
    else:
        replicas = _replicas(size, terms) if contended else 1
        cells = cupy.zeros((replicas, *shape), dtype)
        run(sink := (cells, shape[1], size, replicas, False, None, None, 0))
        if replicas == planes == 1:
            return cells[0]
    out = cupy.empty(shape, dtype)
    launch("finish", (dtype, exact), blocks_for(size), sink, planes, out)
    return out
