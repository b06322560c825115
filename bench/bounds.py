"""The dense layouts that are hardest to scatter, beside their bounds: python -m bench.bounds."""

import numpy as np

import cgpu
from bench.cases import TABLE
from bench.contenders import POOL, THREADS, floor, with_cgpu
from bench.timing import in_turns

TURNS = 21
HEADER = (
    "read X", "write a new `S @ X`", "the GEMM alone", "`S @ X` / read", "`S @ X` / (read + write)",
    "whole / (read + GEMM)",
)  # fmt: skip


def _written(shape, dtype):
    """A new array, filled by threads. The system must clear a large one's pages first."""
    out = np.empty(shape, dtype)
    list(POOL.map(lambda part: part.fill(1), np.array_split(out, THREADS)))


def beside_bounds(case):
    S = cgpu.CountSketch(5 * case.m, case.n, seed=1)
    sketched = S.apply(case.X, case.axis, "numba")
    samples = np.ascontiguousarray(sketched if case.axis else sketched.T)
    G = np.random.default_rng(0).standard_normal((S.shape[0], case.m), samples.dtype)
    calls = {
        "read": floor(case),
        "write": lambda: _written(samples.shape, samples.dtype),
        "scatter": lambda: S.apply(case.X, case.axis, "numba"),
        "GEMM": lambda: samples @ G,
        "whole": with_cgpu(case),
    }
    read, write, scatter, gemm, whole = in_turns(calls, TURNS)[0].values()
    times = (f"{1e3 * seconds:.1f} ms" for seconds in (read, write, gemm))
    return [*times, *(f"{ratio:.2f}" for ratio in (scatter / read, scatter / (read + write), whole / (read + gemm)))]


if __name__ == "__main__":
    print("| row |", " | ".join(HEADER), "|\n" + "|---" * (len(HEADER) + 1) + "|")
    for name in "CDK":
        print(f"| {name} |", " | ".join(beside_bounds(TABLE[name]())), "|", flush=True)
