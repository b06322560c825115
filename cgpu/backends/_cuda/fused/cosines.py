"""The cosines of Fourier features, in place."""

from __future__ import annotations

import cupy
import numpy as np

from cgpu._base.types import DeviceArray
from cgpu.backends._cuda.runtime.launch import blocks_for, launch
from cgpu.backends._protocol import Backend


def to_cosines(_: Backend, Z: DeviceArray, frequency: float, phases: np.ndarray, amplitude: float) -> None:
    run, half_turns = 1 if Z.flags.c_contiguous else len(Z), cupy.asarray((phases / np.pi).astype(Z.dtype))
    numbers = Z.dtype.type(frequency / np.pi), Z.dtype.type(amplitude)
    launch("cosines", (Z.dtype,), blocks_for(Z.size), Z, Z.size, run, half_turns, len(phases), *numbers)
