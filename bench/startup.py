"""The first call in a new process, with and without numba's cache: python -m bench.startup"""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

from bench.cases import SYNTHETIC
from bench.steal import undisturbed

FIRST_CALL = """
import sys, time
start = time.perf_counter()
import cgpu
imported = time.perf_counter() - start
from bench.cases import SYNTHETIC
case = SYNTHETIC[sys.argv[1]](0.1 if sys.argv[1] != "F" else 1)
start = time.perf_counter()
cgpu.sketch(case.X, case.m, case.axis)
print(imported, time.perf_counter() - start)
"""


def first_call(row, cache):
    done = subprocess.run(
        [sys.executable, "-c", FIRST_CALL, row],
        env=os.environ | {"NUMBA_CACHE_DIR": cache},
        capture_output=True,
        check=True,
    )
    return tuple(map(float, done.stdout.split()))


def cold_then_warm(row):
    with tempfile.TemporaryDirectory() as cache:
        cold = first_call(row, cache)[1]
        imported, warm = zip(*(first_call(row, cache) for _ in range(3)), strict=True)
    return statistics.median(imported), cold, statistics.median(warm)


def main():
    print("| | import cgpu | first call, no cache | first call, warm cache |\n|---|---|---|---|")
    for row in SYNTHETIC:
        imported, cold, warm = undisturbed(partial(cold_then_warm, row), row)
        print(f"| {row} | {imported:.2f} s | {cold:.1f} s | {warm:.2f} s |", flush=True)


if __name__ == "__main__":
    main()
