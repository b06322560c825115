"""Runs the real, unmodified CuPy on a CPU. README.md in this folder explains how, and what that proves."""

import ctypes
import functools
import importlib.util
import os
import shutil
import sys


@functools.cache
def has_real_gpu():
    """Asks the driver directly, since the simulator has to be in place before CuPy is imported."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return driver.cuInit(0) == 0 and driver.cuDeviceGetCount(ctypes.byref(count)) == 0 and count.value > 0


def why_unavailable():
    if sys.platform != "linux":
        return "the GPU simulator runs on Linux only"
    if importlib.util.find_spec("cupy") is None:
        return "CuPy is not installed; the extra 'test' brings it"
    if shutil.which("gcc") is None:
        return "the GPU simulator needs gcc"
    return None


def install(accelerated=True):
    """Put simulated GPUs under CuPy, and return the `Machine`. Call it before importing CuPy."""
    machine = _machine()
    sys.modules["cupy"]._core.set_reduction_accelerators(["cub"] if accelerated else [])
    return machine


@functools.cache
def _machine():
    from . import toolchain

    assert "cupy" not in sys.modules, "CuPy was imported before the simulator"
    os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_ACCELERATORS="", CUPY_CACHE_DIR=str(toolchain.CACHE / "cupy"))
    from . import bindings, libraries
    from .machine import Machine

    machine = Machine()
    bindings.replace_runtime_and_driver(machine)
    libraries.replace_closed_libraries(machine)
    import cupy

    libraries.replace_precompiled_kernels(machine, cupy)
    bindings.allocate_exactly(cupy)
    return machine
