"""The dense layouts that are hardest to scatter, beside their bounds: python -m bench bounds."""

import numpy as np
import scipy.sparse as sp

import cgpu
from bench.cases import TABLE
from bench.contenders import POOL, THREADS, floor, with_cgpu
from bench.timing import in_turns
from cgpu.backends._numba.runtime.jit import readonly
from cgpu.backends._numba.scatter.samples import write_sketches

TURNS = 21
HEADER = "read X", "`S @ X` / read", "into an existing array / read", "the GEMM alone", "whole / (read + GEMM)"


def _into_an_existing_array(case, S, out):
    """The samples' scatter alone: the system has no new pages to clear, and nothing looks for NaN."""
    matrix = sp.csc_array(S.toarray())
    features = readonly(matrix.indices, np.dtype(np.int32)), readonly(matrix.data, out.dtype)
    parts = list(zip(np.array_split(case.X, THREADS), np.array_split(out, THREADS), strict=True))
    return lambda: list(POOL.map(lambda part: write_sketches(*features, *part), parts))


def beside_bounds(case):
    S = cgpu.CountSketch(5 * case.m, case.n, seed=1)
    sketched = S.apply(case.X, case.axis, "numba")
    samples = np.ascontiguousarray(sketched if case.axis else sketched.T)
    G = np.random.default_rng(0).standard_normal((S.shape[0], case.m), samples.dtype)
    calls = {
        "read": floor(case),
        "scatter": lambda: S.apply(case.X, case.axis, "numba"),
        "GEMM": lambda: samples @ G,
        "whole": with_cgpu(case),
    }
    if case.axis:
        calls["alone"] = _into_an_existing_array(case, S, samples.copy())
    read, scatter, gemm, whole, *alone = in_turns(calls, TURNS)[0].values()
    scatters = f"{scatter / read:.2f}", f"{alone[0] / read:.2f}" if alone else ""
    return f"{1e3 * read:.1f} ms", *scatters, f"{1e3 * gemm:.1f} ms", f"{whole / (read + gemm):.2f}"


if __name__ == "__main__":
    print("| row |", " | ".join(HEADER), "|\n" + "|---" * (len(HEADER) + 1) + "|")
    for name in "CDK":
        print(f"| {name} |", " | ".join(beside_bounds(TABLE[name]())), "|", flush=True)
