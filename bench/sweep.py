"""Looks for cliffs: cgpu beside its two peers over many shapes. python -m bench.sweep [--quick]"""

import itertools
import statistics
import sys
import time
from functools import partial

from bench.cases import with_cgpu, with_dense_gaussian, with_scipy
from bench.shapes import MOST_CELLS, grid, scattered
from bench.steal import undisturbed
from bench.timing import median_seconds, timed

CLOSE = 3  # a first call this near to cgpu's time is measured properly


def peers(case):
    """Those that fit in memory and finish in seconds. The others lose by far."""
    (n, d), m = case.X.shape, case.m
    if case.buckets * m <= MOST_CELLS and (case.buckets * d <= MOST_CELLS or case.X.size < n * d):
        yield "SciPy", with_scipy
    if n * m <= MOST_CELLS:
        yield "dense Gaussian", with_dense_gaussian


def in_turns(ours, theirs):
    """The peer's time over cgpu's: the median of five turns, since the machine's speed drifts."""
    ratios = []
    for _ in range(5):
        peer = median_seconds(theirs, 9, 0.2)
        time.sleep(0.12)  # lets the peer's BLAS threads stop spinning
        ratios.append(peer / median_seconds(ours, 9, 0.2))
    return statistics.median(ratios)


def comparisons(name, case):
    ours = partial(with_cgpu, case)
    ours()  # compiles
    seconds = median_seconds(ours, 7, 0.3)
    for label, peer in peers(case) if seconds > 1e-3 else ():
        ratio = timed(partial(peer, case))[1] / seconds
        if ratio < CLOSE:
            ratio = in_turns(ours, partial(peer, case))
        time.sleep(0.12)
        yield ratio, seconds, label, name, case.X.shape[0] > 10 * case.buckets


def compare(name, case):
    return undisturbed(lambda: list(comparisons(name, case)), name)


def main(quick):
    cases = scattered(12) if quick else itertools.chain(grid(), scattered(500))
    results = sorted(result for case in cases for result in compare(*case))
    for title, tall in (("n above 10 B", True), ("n up to 10 B", False)):
        group = [result[:-1] for result in results if result[-1] == tall]
        if group:
            ratios = [result[0] for result in group]
            lost, far = (sum(ratio < limit for ratio in ratios) for limit in (1, 0.8))
            print(
                f"{title}: {len(group)} comparisons, median {statistics.median(ratios):.1f}x, {lost} "
                f"lost, {far} below 0.8x"
            )
        for ratio, seconds, label, name in group[:30]:
            print(f"{ratio:5.2f}x {label:15}{1e3 * seconds:8.1f} ms  {name}")


if __name__ == "__main__":
    main("--quick" in sys.argv)
