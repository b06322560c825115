"""Plans a whole algorithm at full size. A plan computes nothing, so what comes down is replayed from a small run."""

import collections
import ctypes
import inspect
from unittest import mock

import numpy as np


def _place_in_cgpu():
    frame, places = inspect.currentframe(), []
    while frame and len(places) < 3:
        if frame.f_globals.get("__name__", "").startswith("cgpu."):
            places.append((frame.f_code, frame.f_lineno))
        frame = frame.f_back
    return tuple(places)


def planned(machine, small, large, multiprocessors):
    """The calls of `large()`, which gets the downloads that `small()` got at the same places, repeated to fit."""
    from cgpu.backends._cuda.multiply import layouts, repeats
    from cgpu.backends._cuda.runtime import launch

    seen = collections.defaultdict(collections.deque)

    def record(address, size):
        seen[_place_in_cgpu()].append(np.frombuffer(ctypes.string_at(address, size), np.uint8))

    def replay(address, size):
        if earlier := seen[_place_in_cgpu()]:
            data = np.resize(earlier.popleft() if len(earlier) > 1 else earlier[0], size)
            ctypes.memmove(address, data.ctypes.data, size)

    def all_used_and_in_order(X):
        return len(X.values), False

    with (
        mock.patch.object(layouts, "checked", all_used_and_in_order),
        mock.patch.object(repeats, "checked", all_used_and_in_order),
    ):
        with mock.patch.object(machine, "after_download", record):
            small()
        with (
            mock.patch.object(machine, "after_download", replay),
            mock.patch.object(launch, "_multiprocessors", lambda _: multiprocessors),
            machine.planning(),
            machine.recording() as calls,
        ):
            large()
    return calls
