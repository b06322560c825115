"""Steal time: on a virtual machine, the share of the CPU that the host gave to someone else.

A disturbed measurement is repeated. Attempts are chosen by their steal time alone, never by their result.
"""

import sys
from pathlib import Path

MOST_STOLEN = 0.03
TRIES = 6
_COUNTERS = Path("/proc/stat")


def _ticks():
    """Linux's counts of time stolen, and of time spent running."""
    if not _COUNTERS.exists():
        return 0, 0
    user, nice, system, *_, stolen = map(int, _COUNTERS.read_text().split()[1:9])
    return stolen, user + nice + system


def with_steal(measure):
    """The share of time stolen while `measure` ran, and its result."""
    before = _ticks()
    result = measure()
    stolen, running = (now - then for now, then in zip(_ticks(), before, strict=True))
    return stolen / max(100, stolen + running), result  # a few ticks prove nothing


def calmest(attempts, count, label):
    """The results of the `count` attempts with the least steal time. Warns if even those were disturbed."""
    chosen = sorted(attempts, key=lambda attempt: attempt[0])[:count]
    if chosen[-1][0] > MOST_STOLEN:
        print(f"{label}: unreliable, as the host stole {chosen[-1][0]:.0%} of the CPU time", file=sys.stderr)
    return [result for _, result in chosen]


def undisturbed(measure, label):
    attempts = [with_steal(measure)]
    while attempts[-1][0] > MOST_STOLEN and len(attempts) < TRIES:
        attempts.append(with_steal(measure))
    return calmest(attempts, 1, label)[0]
