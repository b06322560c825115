"""The CUDA backend. This module imports without CuPy, so that it can say what is missing."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cgpu._base.notes import note_once
from cgpu._base.optional import require
from cgpu._base.scratch import scratch_file
from cgpu.backends._protocol import Backend

if TYPE_CHECKING:
    from .runtime.residency import Room

_INSTALL = "install cgpu with the extra for your CUDA, as in pip install '.[cuda12]' or '.[cuda13]'"
_TOOLKIT = "install the CUDA Toolkit, or its wheels with pip install 'cupy-cuda12x[ctk]' (or cuda13x)"
_OLDEST_ARCHITECTURE = 60  # the first with atomicAdd on doubles


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip(" =")), type(error).__name__)


def _spare_an_unwritable_cache() -> None:
    """CuPy gets over a damaged file in its cache, but fails at every kernel if it cannot write there."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR") or "~/.cupy/kernel_cache").expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with scratch_file(folder) as probe:
            probe.write(bytes(2**16))
    except OSError as error:
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
        note_once(
            "compiling",
            f"compiled kernels cannot be kept in {folder} ({os.strerror(error.errno or 0)}), "
            "so each process compiles them anew; set CUPY_CACHE_DIR to a folder with room",
        )


def _compiler_mismatch(architecture: int, known: Sequence[int]) -> str | None:
    """CuPy builds machine code for the newest architecture that it can, and that runs only within its own family."""
    if architecture < min(known):
        return f"the GPU is sm_{architecture}, and this CUDA starts at sm_{min(known)}; use the extra 'cuda12'"
    target, makes_ptx = min(architecture, max(known)), os.environ.get("CUPY_COMPILE_WITH_PTX", "0") not in ("", "0")
    if target in known and (makes_ptx or target // 10 == architecture // 10):
        return None
    mend = ", or set CUPY_COMPILE_WITH_PTX=1 to have the driver finish the kernels" * (target in known)
    return f"the GPU is sm_{architecture}, which this NVRTC does not know; install a newer CUDA Toolkit{mend}"


def find_problem() -> str | None:
    """The first thing that is missing, and how to get it."""
    if importlib.util.find_spec("cupy") is None:
        return f"CuPy is not installed; {_INSTALL}"
    # CuPy loads each library on first use, and what it raises on failure differs between releases.
    problem = "CuPy is installed but does not import ({}); reinstall the build that matches your CUDA"
    try:
        import cupy

        problem = "no usable NVIDIA driver or GPU was found ({}); check nvidia-smi and CUDA_VISIBLE_DEVICES"
        if not cupy.cuda.runtime.getDeviceCount():
            return problem.format("0 devices")
        if (architecture := int(cupy.cuda.Device().compute_capability)) < _OLDEST_ARCHITECTURE:
            return f"the GPU is sm_{architecture}, and the kernels need sm_{_OLDEST_ARCHITECTURE}; use a CPU backend"
        problem = "NVRTC, the kernel compiler, does not load ({}); " + _TOOLKIT
        cupy.cuda.nvrtc.getVersion()
        if mismatch := _compiler_mismatch(architecture, cupy.cuda.nvrtc.getSupportedArchs()):
            return mismatch
        problem = "cuBLAS does not start ({}); free some GPU memory, or " + _TOOLKIT
        cupy.cuda.device.get_cublas_handle()
    except Exception as error:
        return problem.format(_first_line(error))
    _spare_an_unwritable_cache()
    return None


def create(host_input: bool, deterministic: bool) -> Backend:
    from .device import DeviceBackend
    from .streamed import StreamedBackend

    return StreamedBackend(deterministic) if host_input else DeviceBackend(deterministic)


def room() -> contextlib.AbstractContextManager[Room]:
    from .runtime import residency

    return residency.room()


def _cupy_for_device_input() -> Any:
    from cgpu.backends import why_unavailable

    if problem := why_unavailable("cuda"):
        raise RuntimeError(f"X is on a GPU, but the cuda backend is unavailable: {problem}")
    return importlib.import_module("cupy")


@contextlib.contextmanager
def on_stream(device: int, pointer: int) -> Iterator[None]:
    """Queue all work on another library's stream."""
    cuda = _cupy_for_device_input().cuda
    with cuda.Device(device):
        lent = types.SimpleNamespace(__cuda_stream__=lambda: (0, pointer))
        with cuda.Stream.from_external(lent) if pointer else cuda.Stream.null:
            yield


def view_of(X: Any) -> Any:
    """A CuPy view of another library's device array, through DLPack or the CUDA array interface."""
    cupy = _cupy_for_device_input()

    from .runtime.lending import borrowed

    if not hasattr(X, "__dlpack_device__"):
        pointer = X.__cuda_array_interface__["data"][0]
        with cupy.cuda.Device(cupy.cuda.runtime.pointerGetAttributes(pointer).device if pointer else None):
            return borrowed(cupy.asarray(X))
    if "bfloat16" in str(getattr(X, "dtype", "")):
        require("ml_dtypes", "cuda12", "bfloat16 on a GPU")
    with cupy.cuda.Device(X.__dlpack_device__()[1]):
        return borrowed(cupy.from_dlpack(X))


def to_device(X: Any) -> Any:
    """A host array or SciPy matrix as its CuPy counterpart."""
    import cupy
    import cupyx.scipy.sparse

    if hasattr(X, "format"):
        return getattr(cupyx.scipy.sparse, f"{X.format}_matrix")(X)
    return cupy.asarray(X)


def multiprocessors() -> int:
    from .runtime import launch

    return launch.multiprocessors()


def free_bytes() -> int:
    from .runtime import memory

    return memory.free_bytes()


def describe_device() -> str:
    import cupy

    device = cupy.cuda.Device()
    name = cupy.cuda.runtime.getDeviceProperties(device.id)["name"].decode()
    return (
        f"{name}, sm_{device.compute_capability}, {device.mem_info[1] / 2**30:.1f} GiB; CuPy {cupy.__version__}, "
        f"driver {cupy.cuda.runtime.driverGetVersion()}, NVRTC {'.'.join(map(str, cupy.cuda.nvrtc.getVersion()))}"
    )
