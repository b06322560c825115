"""Streams and events. Work may be held back until something waits for it, which is the latest that CUDA allows."""

import collections
import threading

LEGACY = 0


class _Stream:
    def __init__(self, blocking):
        self.blocking, self.waiting, self.done = blocking, collections.deque(), 0

    @property
    def end(self):
        """The point after all that has been queued."""
        return self, self.done + len(self.waiting)


class Streams:
    def __init__(self):
        self.delaying = False
        self._streams, self._events = {LEGACY: _Stream(True)}, {}
        self._lock = threading.RLock()

    def create(self, handle, blocking):
        self._streams[handle] = _Stream(blocking)
        return handle

    def _of(self, handle):
        return self._streams[handle if handle > 2 else LEGACY]  # 1 and 2 are other names for the default

    def submit(self, handle, work, after=()):
        """The legacy stream and the blocking ones wait for each other."""
        if not self.delaying:
            return work()
        with self._lock:
            stream, legacy = self._of(handle), self._streams[LEGACY]
            peers = [each for each in self._streams.values() if each.blocking] if stream is legacy else [legacy]
            stream.waiting.append((work, [*after, *(peer.end for peer in peers if stream.blocking)]))
        return None

    def _run_to(self, stream, position):
        with self._lock:
            while stream.done < position:
                work, after = stream.waiting[0]
                for point in after:
                    self._run_to(*point)
                stream.waiting.popleft()
                stream.done += 1
                work()

    def record(self, event, handle):
        self.submit(handle, lambda: None)
        self._events[event] = self._of(handle).end

    def make_wait(self, handle, event):
        self.submit(handle, lambda: None, [self._events[event]] if event in self._events else [])

    def is_done(self, event):
        stream, position = self._events.get(event, (None, 0))
        return not stream or stream.done >= position

    def wait_for_event(self, event):
        if event in self._events:
            self._run_to(*self._events[event])

    def wait_for(self, handle):
        self.submit(handle, lambda: None)
        self._run_to(*self._of(handle).end)

    def wait_for_all(self):
        for stream in list(self._streams.values()):
            self._run_to(*stream.end)

    def forget(self, event):
        self._events.pop(event, None)

    def discard_work(self):
        for stream in self._streams.values():
            stream.done += len(stream.waiting)
            stream.waiting.clear()
