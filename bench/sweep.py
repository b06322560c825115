"""Looks for cliffs: cgpu beside its peers over many shapes. python -m bench sweep [--quick]"""

import itertools
import statistics
import sys
import time
from collections import defaultdict
from dataclasses import replace

from bench import contenders, on_the_kernels
from bench.shapes import MOST_CELLS, grid, scattered
from bench.steal import undisturbed
from bench.timing import median_seconds

CLOSE = 1.3  # a first measurement this near to cgpu's time is made properly
SHORTEST = 200e-6
WARM_UP = 0.1  # seconds, in which a reused operator enters the cache


def peers(case):
    """Those that fit in memory and finish in seconds, each with whether cgpu's operator is reused against it."""
    (n, d), m = case.X.shape, case.m
    if case.buckets * m <= MOST_CELLS and (case.buckets * d <= MOST_CELLS or case.X.size < n * d):
        yield "SciPy", contenders.with_scipy, False
    if n * m <= MOST_CELLS:
        yield "a fresh Gaussian", contenders.with_fresh_gaussian, False
        yield "a stored Gaussian", contenders.with_stored_gaussian, True


def in_turns(ours, theirs):
    """The peer's time over cgpu's: the median of three turns, since the machine's speed drifts."""
    ratios = []
    for _ in range(3):
        peer = median_seconds(theirs, 15, 0.08)
        time.sleep(0.12)  # lets the peer's threads stop spinning
        ratios.append(peer / median_seconds(ours, 15, 0.08))
    return statistics.median(ratios)


def own_time(case):
    call = contenders.with_cgpu(case)
    call()  # compiles
    median_seconds(call, 50, WARM_UP if case.reused else 0)
    return call, median_seconds(call, 9, 0.05)


def comparisons(name, case):
    ours = {reused: own_time(replace(case, reused=reused)) for reused in (False, True)}
    for label, prepare, reused in peers(case):
        call, seconds = ours[reused]
        if seconds > SHORTEST:
            peer = prepare(case)
            ratio = median_seconds(peer, 3, 0.02) / seconds
            yield label, in_turns(call, peer) if ratio < CLOSE else ratio, seconds, name
    time.sleep(0.1)


def main(cases):
    results = defaultdict(list)
    for name, case in cases:
        for label, *result in undisturbed(lambda name=name, case=case: list(comparisons(name, case)), name):
            results[label].append(result)
    for label, group in results.items():
        ratios = [ratio for ratio, *_ in group]
        lost, far = (sum(ratio < limit for ratio in ratios) for limit in (1, 0.8))
        print(
            f"{label}: {len(group)} comparisons, median {statistics.median(ratios):.1f}x, {lost} lost, {far} below 0.8x"
        )
        for ratio, seconds, name in sorted(group)[: max(3, far)]:
            print(f"{ratio:5.2f}x {1e3 * seconds:8.2f} ms  {name}")


if __name__ == "__main__":
    on_the_kernels()
    main(scattered(12) if "--quick" in sys.argv else itertools.chain(grid(), scattered(150)))
