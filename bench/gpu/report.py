"""Runs the rows of a GPU benchmark within a time limit, and writes each as soon as it is measured."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cgpu._base.cache import DEVICE_ENTRIES


class WrongResult(Exception):
    pass


class Section(NamedTuple):
    title: str
    header: tuple[str, ...]
    rows: dict[str, Callable]
    """For each title, a function that gives the other cells."""
    share: float
    """Of the time. What a section leaves unused goes to the later ones."""

    def only(self, words):
        def is_chosen(row):
            return not words or any(word.lower() in f"{self.title} {row}".lower() for word in words)

        return self._replace(rows={row: cells for row, cells in self.rows.items() if is_chosen(row)})


def timed(call):
    """The result of one call, and its seconds by the host's clock, from an idle device until it is idle again."""
    import cupy

    cupy.cuda.Device().synchronize()
    start = time.perf_counter()
    result = call()
    cupy.cuda.Device().synchronize()
    return result, time.perf_counter() - start


def warm_seconds(call, rounds=9, budget=1.0):
    """The median of `rounds` calls, or of fewer once they have taken `budget` seconds. Call it once before."""
    seconds = []
    while len(seconds) < rounds and sum(seconds) < budget:
        seconds.append(timed(call)[1])
    return statistics.median(seconds)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def describe(error):
    return f"{type(error).__name__}: {' '.join(str(error).split())[:100]}"


def beside(make_call, our_seconds):
    """Another library's time, also as a multiple of ours. If it fails, the cell says why and the run goes on."""
    try:
        call = make_call()
        first = timed(call)[1]
        seconds = first if first > 10 else warm_seconds(call)
    except Exception as error:
        return f"failed: {describe(error)}"
    return f"{duration(seconds)} ({seconds / our_seconds:.2f}x)"


def require(what, error, tolerance):
    """The error in words, unless it is too large. NaN is too large."""
    if not error <= tolerance:
        raise WrongResult(f"{what} {error:.1e}, over {tolerance:.0e}")
    return f"{what} {error:.0e}"


def relative_difference(result, expected):
    return float(np.abs(result - expected).max() / np.abs(expected).max())


class Report:
    def __init__(self, minutes, path=None):
        self._end, self._path = time.monotonic() + 60 * minutes, path
        self._wrong, self._left_out = [], []

    def __enter__(self):
        self._file = self._path and self._path.open("w", encoding="utf-8")
        return self

    def __exit__(self, *_):
        if self._file:
            self._file.close()

    def write(self, *lines):
        for file in (None, self._file) if self._file else (None,):
            print(*lines, sep="\n", file=file, flush=True)

    def _cells(self, title, measure):
        import cupy

        try:
            return measure()
        except MemoryError as error:
            self._left_out.append(title)
            return [f"does not fit; lower --scale ({describe(error)})"]
        except Exception as error:  # whatever it is, it belongs in the report
            self._wrong.append(title)
            return [f"**wrong**: {describe(error)}"]
        finally:
            DEVICE_ENTRIES.clear()
            cupy.get_default_memory_pool().free_all_blocks()

    def run(self, sections):
        """The exit status."""
        for place, section in enumerate(sections):
            share = section.share / sum(later.share for later in sections[place:])
            deadline = time.monotonic() + share * (self._end - time.monotonic())
            self.write("", f"## {section.title}", "", f"| {' | '.join(section.header)} |")
            self.write("|---" * len(section.header) + "|")
            for title, measure in section.rows.items():
                if time.monotonic() < deadline:
                    self.write(f"| {title} | {' | '.join(self._cells(title, measure))} |")
                else:
                    self._left_out.append(title)
        if self._left_out:
            self.write("", f"Left out for lack of time or memory: {'; '.join(self._left_out)}.")
        self.write("", f"WRONG: {'; '.join(self._wrong)}." if self._wrong else "Every result that was timed is right.")
        return int(bool(self._wrong))
