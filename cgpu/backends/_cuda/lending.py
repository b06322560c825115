"""Keeps another library's device memory until the kernels that read it have run.

Its owner orders reuse on a stream of its own, and knows nothing of ours.
"""

from __future__ import annotations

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
    with cupy.cuda.Device(device):
        event.synchronize()


@functools.cache
def _start_waiter() -> None:
    def wait() -> None:
        for loan in iter(_waiting.get, None):
            _wait_and_drop(*loan)
            del loan

    threading.Thread(target=wait, name="cgpu lending", daemon=True).start()


def _give_back(memory: Any, device: int, stream: Any) -> None:
    with cupy.cuda.Device(device):
        event = stream.record(cupy.cuda.Event(block=True, disable_timing=True))
        if not event.done:
            _waiting.put((device, event, memory))


def borrowed(view: DeviceArray) -> DeviceArray:
    """The view, whose memory now outlives it and all views of it until the current stream has caught up."""
    _start_waiter()
    weakref.finalize(view, _give_back, view.data, view.device.id, cupy.cuda.get_current_stream()).atexit = False
    return view
