"""Keeps another library's device memory until the kernels that read it have run.

Its owner orders reuse on a stream of its own, and knows nothing of ours.
"""

from __future__ import annotations

import contextlib
import functools
import queue
import threading
import weakref
from typing import Any

import cupy

from cgpu._base.types import DeviceArray

# Unlike other queues, this one may be used by a finaliser.
_waiting: queue.SimpleQueue[tuple[int, Any, Any]] = queue.SimpleQueue()


def _wait_and_drop(device: int, event: Any, memory: Any) -> None:
    cupy.cuda.Device(device).use()  # `with` would go back to GPU 0, and so make a context there
    work = event or cupy.cuda.Device(device)
    work.synchronize()


@functools.cache
def _start_waiter() -> None:
    def wait() -> None:
        for loan in iter(_waiting.get, None):
            # A device that has failed runs nothing more, and its error reaches the user at the next call.
            with contextlib.suppress(Exception):
                _wait_and_drop(*loan)
            del loan

    threading.Thread(target=wait, name="cgpu lending", daemon=True).start()


def _give_back(memory: Any, device: int, stream: Any) -> None:
    """Release a loan, in whichever thread drops the last view, without changing that thread's device."""
    if cupy.cuda.runtime.getDevice() != device:
        _waiting.put((device, None, memory))
    elif not (event := stream.record(cupy.cuda.Event(block=True, disable_timing=True))).done:
        _waiting.put((device, event, memory))


def _with_wide_offsets(view: DeviceArray) -> DeviceArray:
    """CuPy 14.0 chooses 32-bit offsets by an array's size, although its strides may reach further.

    A view inherits the choice, so this one is made again from an array that is as large as its reach.
    """
    reach = sum(abs(stride) * (extent - 1) for stride, extent in zip(view.strides, view.shape, strict=True))
    if not (view.size and reach >= 2**31 and cupy.__version__.startswith("14.0.")):
        return view
    wide = cupy.ndarray(reach // view.itemsize + 1, view.dtype, view.data).view()
    wide._set_shape_and_strides(view.shape, view.strides, True, True)
    return wide


def borrowed(view: DeviceArray) -> DeviceArray:
    """The view, whose memory now outlives it and all views of it until the current stream has caught up."""
    _start_waiter()
    view = _with_wide_offsets(view)
    owner = view if view.base is None else view.base
    weakref.finalize(owner, _give_back, view.data, view.device.id, cupy.cuda.get_current_stream()).atexit = False
    return view
