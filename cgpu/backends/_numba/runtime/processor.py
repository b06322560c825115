"""The sizes of the processor's vectors and caches, from which kernels take the widths of their strips."""

from __future__ import annotations

import contextlib
from pathlib import Path

import numba
from llvmlite import binding

_USUAL_L2_BYTES = 2**19  # where the system does not say; few processors have less


def _vector_bytes() -> int:
    """The vector width of the target that numba compiles for, which NUMBA_CPU_FEATURES may set."""
    features = numba.config.CPU_FEATURES
    if features is None:
        with contextlib.suppress(RuntimeError):
            features = binding.get_host_cpu_features().flatten()
    enabled = (features or "").split(",")
    return 64 if "+avx512f" in enabled else 32 if "+avx" in enabled else 16


def _l2_bytes() -> int:
    for cache in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*"):
        with contextlib.suppress(OSError, ValueError):
            if int((cache / "level").read_text()) == 2:
                return 1024 * int((cache / "size").read_text().strip().removesuffix("K"))
    return _USUAL_L2_BYTES


VECTOR_BYTES, L2_BYTES = _vector_bytes(), _l2_bytes()
