"""Extra memory, and how time grows with the rows and falls with threads: python -m bench.scaling"""

import tracemalloc
from functools import partial

import threadpoolctl

from bench.cases import TABLE, buffers, with_cgpu
from bench.timing import median_seconds


def main():
    print(
        "| | extra memory, share of X | time for 10x the rows | two threads against one |\n|---|---|---|---|"
    )
    for name, make in TABLE.items():
        case = make()
        with threadpoolctl.threadpool_limits(1):
            serial = median_seconds(partial(with_cgpu, case), 31)
        with threadpoolctl.threadpool_limits(2):
            full, tenth = (median_seconds(partial(with_cgpu, size), 31) for size in (case, make(0.1)))
        tracemalloc.start()  # the kernels allocate nothing, so NumPy's allocations are all that there is
        result = with_cgpu(case)
        extra = tracemalloc.get_traced_memory()[1] - result.nbytes
        tracemalloc.stop()
        share = extra / sum(array.nbytes for array in buffers(case.X))
        print(f"| {name} | {extra / 1e6:.1f} MB, {share:.1%} | {full / tenth:.1f}x | {serial / full:.2f}x |")


if __name__ == "__main__":
    main()
