"""Looks for cliffs: cgpu beside its two peers over many shapes. python -m bench.sweep [--quick]"""

import itertools
import sys
import time
from functools import partial

import numpy as np

from bench.cases import Case, random_csr, with_cgpu, with_dense_gaussian, with_scipy
from bench.timing import median_seconds

LAYOUTS = ("C", "F", "csr", "csc", "coo")
SHAPES = [
    (100, 10),
    (3000, 100),
    (100_000, 10),
    (2_000_000, 1),
    (30_000, 300),
    (3000, 3000),
    (100, 100_000),
    (20_000, 100_000),
]
MOST_ENTRIES, MOST_CELLS = 10**7, 6 * 10**7


def matrices(n, d, dtype):
    rng = np.random.default_rng(0)
    if n * d <= MOST_ENTRIES:
        X = rng.standard_normal((n, d), dtype)
        yield from (("C", X), ("F", np.asfortranarray(X)))
    for density, power_law in ((0.0005, False), (0.01, True), (0.2, False)):
        if 50 <= n * d * density <= MOST_ENTRIES / 3:
            shares = rng.pareto(1.1, n) if power_law else np.ones(n)
            X = random_csr(np.minimum(rng.poisson(shares / shares.mean() * d * density), d), d, dtype)
            yield from (
                (f"{form} {density}{' power law' * power_law}", X.asformat(form)) for form in LAYOUTS[2:]
            )


def cases(stride):
    """Every combination takes hours, so dtypes alternate, and a large B goes with the middle m."""
    for number, (n, d) in enumerate(SHAPES[::stride]):
        for dtype, sizes in [
            (np.float64, (8, 2048) if number % 2 else (128,)),
            (np.float32, (128,) if number % 2 else (8, 2048)),
        ]:
            for (name, X), m in itertools.product(matrices(n, d, dtype), sizes):
                for buckets in [5 * m, *([2 * d * d] if m == 128 and 2 * d * d > 5 * m else [])]:
                    if m * d <= MOST_CELLS:
                        yield (
                            f"{n} x {d} {name} {dtype.__name__} m={m} B={buckets}",
                            Case(X, m, buckets=buckets),
                        )


def peers(case):
    """Those that fit in memory and finish in seconds. The others lose by far."""
    (n, d), m = case.X.shape, case.m
    if case.buckets * m <= MOST_CELLS and (case.buckets * d <= MOST_CELLS or case.X.size < n * d):
        yield "SciPy", with_scipy
    if n * m <= MOST_CELLS:
        yield "dense Gaussian", with_dense_gaussian


def main(quick):
    results = []
    for name, case in itertools.islice(cases(3 if quick else 1), 25 if quick else None):
        ours = median_seconds(partial(with_cgpu, case), 7, 0.3)
        if ours > 1e-3:
            results += [
                (median_seconds(partial(peer, case), 5, 0.2) / ours, ours, label, name)
                for label, peer in peers(case)
            ]
            time.sleep(0.1)  # lets the peers' BLAS threads stop spinning
    print(f"{len(results)} comparisons above a millisecond; the worst:")
    for ratio, ours, label, name in sorted(results)[:25]:
        print(f"{ratio:5.2f}x {label:15}{1e3 * ours:8.1f} ms  {name}")


if __name__ == "__main__":
    main("--quick" in sys.argv)
