"""The inputs of the sweep: a grid of extreme shapes, and seeded random ones between them."""

import itertools

import numpy as np

from bench.cases import Case, random_csr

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


def _matrix(rng, n, d, layout, dtype, density, power_law):
    """A matrix and its description, or None where it would be too large or all but empty."""
    if layout in "CF":
        return (np.asarray(rng.standard_normal((n, d), dtype), order=layout), layout) if n * d <= MOST_ENTRIES else None
    if not 50 <= n * d * density <= MOST_ENTRIES / 3:
        return None
    shares = rng.pareto(1.1, n) if power_law else np.ones(n)
    X = random_csr(np.minimum(rng.poisson(shares / shares.mean() * d * density), d), d, dtype)
    return X.asformat(layout), f"{layout} {density:.2g}{' power law' * power_law}"


def _named(X, form, m, buckets):
    return f"{X.shape[0]} x {X.shape[1]} {form} {X.dtype} m={m} B={buckets}", Case(X, m, buckets=buckets)


def grid():
    """Every combination takes hours, so dtypes alternate, and a large B goes with the middle m."""
    forms = [(layout, 1, False) for layout in LAYOUTS[:2]]
    forms += [(layout, *kind) for kind in ((0.0005, False), (0.01, True), (0.2, False)) for layout in LAYOUTS[2:]]
    for (number, (n, d)), dtype, (layout, *kind) in itertools.product(
        enumerate(SHAPES), (np.float64, np.float32), forms
    ):
        if matrix := _matrix(np.random.default_rng(0), n, d, layout, dtype, *kind):
            sizes = [(8, 40), (2048, 10240)] if number % 2 == (dtype == np.float64) else [(128, 640), (128, 2 * d * d)]
            yield from (_named(*matrix, m, B) for m, B in sizes if 5 * m <= B and m * d <= MOST_CELLS)


def scattered(count):
    """Sizes and densities are log-uniform. A third of the cases have B above 5m, up to 2d²."""
    rng = np.random.default_rng(0)

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    while count:
        n, d, m = (round(between(*ends)) for ends in ((100, 2e6), (1, 1e5), (8, 2048)))
        buckets = round(between(5 * m, max(5 * m, 2 * d * d))) if rng.random() < 1 / 3 else 5 * m
        form = (
            LAYOUTS[rng.integers(5)],
            (np.float32, np.float64)[rng.integers(2)],
            between(1e-4, 0.5),
            rng.random() < 0.3,
        )
        if m * max(d, min(n, buckets)) <= MOST_CELLS / 3 and (matrix := _matrix(rng, n, d, *form)):
            count -= 1
            yield _named(*matrix, m, buckets)
