"""Extra memory, and how time grows with the rows and falls with threads: python -m bench scaling"""

import tracemalloc
from functools import partial
from statistics import median

import threadpoolctl

from bench import on_the_kernels
from bench.cases import SYNTHETIC, buffers
from bench.contenders import with_cgpu
from bench.steal import undisturbed
from bench.timing import median_seconds


def seconds(case, threads):
    with threadpoolctl.threadpool_limits(threads):
        return median_seconds(with_cgpu(case), 15)


def turn(case, tenth):
    return seconds(case, 1), seconds(case, 2), seconds(tenth, 2)


def main():
    print("| | extra memory, share of X | time for 10x the rows | two threads against one |\n|---|---|---|---|")
    for name, make in SYNTHETIC.items():
        case = make()
        tenth = make(0.1)
        # In turns, since the machine's speed drifts.
        turns = [undisturbed(partial(turn, case, tenth), name) for _ in range(7)]
        speedup, growth = (median(times[k] / times[k + 1] for times in turns) for k in (0, 1))
        tracemalloc.start()  # the kernels allocate nothing, so NumPy's allocations are all that there is
        result = with_cgpu(case)()
        extra = tracemalloc.get_traced_memory()[1] - result.nbytes
        tracemalloc.stop()
        share = extra / sum(array.nbytes for array in buffers(case.X))
        print(f"| {name} | {extra / 1e6:.1f} MB, {share:.1%} | {growth:.1f}x | {speedup:.2f}x |")


if __name__ == "__main__":
    on_the_kernels()
    main()
