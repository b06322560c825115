"""The last step of random Fourier features, in place. A series is used, as the library's cosine is not vectorised."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cgpu.backends._numba.runtime.jit import helper, kernel, u64
from cgpu.backends._numba.runtime.threads import Span, brief_runs, run, split, task_count
from cgpu.backends._numba.simd.lanes import fused

# Of sin(2πt) / t in powers of t², the highest first. For |t| ≤ 1/4 the rest is below rounding.
_SERIES = tuple((-1) ** k * math.tau ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_NANOSECONDS_EACH = 1.5


@helper
def _cosine_of_turns(turns: float) -> float:
    t, total = 0.25 - abs(turns - np.rint(turns)), 0.0
    for k in range(11):
        total = fused(total, t * t, _SERIES[k])
    return t * total


@kernel
def _to_cosines(values: Any, width: int, frequency: float, across: Any, down: Any, amplitude: float) -> None:
    """A value's phase is the sum of its column's and its row's."""
    for i in range(len(down)):
        for j in range(width):
            cell = u64(i * width + j)
            values[cell] = amplitude * _cosine_of_turns(frequency * values[cell] + (across[j] + down[i]))


def to_cosines(Z: np.ndarray, frequency: float, phases: np.ndarray, amplitude: float, _: bool) -> None:
    """Z is contiguous, in either order."""
    turns, zeros = phases / math.tau, np.zeros(len(Z))
    lines, across, down = (Z, turns, zeros) if Z.flags.c_contiguous else (Z.T, zeros, turns)

    def work(part: Span) -> None:
        for top, bottom in brief_runs(part, _NANOSECONDS_EACH * len(across)):
            _to_cosines(
                lines[top:bottom].ravel(), len(across), frequency / math.tau, across, down[top:bottom], amplitude
            )

    run(work, split(len(lines), task_count(_NANOSECONDS_EACH * Z.size, deterministic=False)))
