"""The progress bar of all long work: a fit's step and objective, or the fraction of a file that has been read."""

from __future__ import annotations

import contextlib
import math
import sys
import threading
import time
from typing import Any, Self

from .optional import imported_name

_DELAY = 2.0  # seconds before a bar appears
_INTERVAL = 0.2


def _is_watched() -> bool:
    """Whether standard error is a terminal, or a notebook's cell."""
    get_ipython = imported_name("IPython", "get_ipython")
    if get_ipython and hasattr(get_ipython(), "kernel"):
        return True
    with contextlib.suppress(AttributeError, ValueError):  # it may be missing, or closed
        return sys.stderr.isatty()
    return False


class _ForgivingStream:
    """Standard error, but a failed write is ignored. tqdm would otherwise keep its lock, and block the next bar."""

    def __init__(self) -> None:
        self._stream = sys.stderr

    def write(self, text: str) -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):  # it is missing, broken or closed
            self._stream.write(text)
            self._stream.flush()

    def flush(self) -> None:
        """`write` has done so already."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class Progress:
    """A context in which work tells how far it is. A thread draws the bar, so it also shows during one long call."""

    def __init__(self, title: str, is_shown: bool | None, delay: float | None = None) -> None:
        """If `is_shown` is None, it is shown where someone is watching."""
        self._title, self._is_shown, self._delay = title, is_shown, _DELAY if delay is None else delay
        self._step, self._figure, self._reading = 0, "", ""
        self._fraction = self._began = self._due = 0.0
        self._bar: Any = None
        self._ticker: threading.Thread | None = None

    def step(self, number: int, name: str, value: float, fraction: float = 0.0) -> None:
        """A solver has finished that step, and its objective, which has that name, stands at that value."""
        self._step, self._figure, self._fraction = number, f"{name} {value:.6g}", fraction
        self._refresh()

    def read(self, name: str, fraction: float) -> None:
        """Record the fraction of a matrix that this pass has read."""
        self._reading, self._fraction = f"reading {name}" if fraction < 1 else "", fraction
        self._refresh()

    def _refresh(self) -> None:
        if self._is_shown and time.monotonic() >= self._due:
            with self._lock:
                self._due = time.monotonic() + _INTERVAL
                self._draw()

    def _draw(self) -> None:
        from tqdm import tqdm

        details = [f"step {self._step}, {self._figure}" if self._figure else "", self._reading]
        text = ", ".join(filter(None, details))
        description = f"{self._title}: {text}" if self._title and text else self._title or text
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}" if self._fraction else "{desc} |{bar}| {elapsed}"
        if self._bar is None:
            stream: Any = _ForgivingStream()
            self._bar = tqdm(
                desc=description, total=100, leave=False, file=stream, bar_format=layout, dynamic_ncols=True
            )
            self._bar.start_t -= time.monotonic() - self._began
        self._bar.n, self._bar.bar_format = 100 * min(self._fraction, 1), layout
        self._bar.set_description_str(description)

    def _tick(self) -> None:
        while not self._is_over.wait(max(self._due - time.monotonic(), _INTERVAL)):
            self._refresh()

    def __enter__(self) -> Self:
        self._is_shown = _is_watched() if self._is_shown is None else self._is_shown
        if self._is_shown:
            self._began, self._lock, self._is_over = time.monotonic(), threading.Lock(), threading.Event()
            self._due = self._began + self._delay
            ticker = threading.Thread(target=self._tick, name="cgpu progress", daemon=True)
            with contextlib.suppress(RuntimeError):  # without a thread, it is drawn only when work reports
                ticker.start()
                self._ticker = ticker
        return self

    def __exit__(self, *_: object) -> None:
        self._is_shown = False
        if self._ticker:
            self._is_over.set()
            self._ticker.join()
        if self._bar is not None:
            self._bar.close()


def fraction_of_the_way(first: float, now: float, goal: float) -> float:
    """How far a measure that falls at a steady rate has come from its first value towards its goal."""
    if not (0 < goal < now < first < math.inf):
        return float(now <= goal)
    return math.log(first / now) / math.log(first / goal)
