"""A progress bar for long work, shown only on a terminal."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

_DELAY = 1.0  # seconds


@contextlib.contextmanager
def progress(title: str | None = None, delay: float | None = None) -> Iterator[Callable[[float], object]]:
    """Gives a function to call with the fraction that is done."""
    from tqdm import tqdm

    layout, delay = "{l_bar}{bar}| {elapsed}<{remaining}", _DELAY if delay is None else delay
    with tqdm(desc=title, total=100, disable=None, leave=False, delay=delay, bar_format=layout) as bar:
        yield lambda done: bar.update(100 * done - bar.n)
