"""What each special route of the numba backend gains: a job's time without it, over its time with it."""

import sys
from unittest import mock

import numpy as np

import cgpu
from bench import cases
from bench.linalg import planted
from bench.timing import in_turns
from cgpu.backends._numba.routes import CHOICES
from cgpu.estimators import SketchedSVC
from cgpu.linalg import leverage_scores, lstsq


def sketching(case):
    seeds = iter(range(10**9))
    return lambda: cgpu.sketch(case.X, case.m, case.axis, seed=0 if case.reused else next(seeds), backend="numba")


def solving(A, b):
    return lambda: lstsq(A, b, seed=0, backend="numba")


def classifying(X, y):
    return lambda: SketchedSVC(refine=True, random_state=0, backend="numba").fit(X, y)


def jobs():
    """Each with the operation and the route that it is meant to show."""
    rng = np.random.default_rng(0)
    A, b, _ = planted(200_000, 128, 1e3, 1)
    sparse = cases.random_csr(rng.poisson(6, 500_000), 128)
    text, labels = cases.corpus("synthetic")
    yield "normal residual", "fused", "lstsq, dense", solving(A, b)
    yield "normal residual", "fused", "lstsq, dense, condition 1e10", solving(*planted(200_000, 128, 1e10, 1e-6)[:2])
    yield "normal residual", "fused", "lstsq, sparse", solving(sparse, rng.random(500_000))
    yield "gram", "pairs", "lstsq, sparse", solving(sparse, rng.random(500_000))
    yield "quadratic forms", "pairs", "leverage, sparse", lambda: leverage_scores(sparse, 0, backend="numba")
    yield "normal product", "streamed rows", "SVM, dense", classifying(A * 500, A @ rng.standard_normal(128) + b > 0)
    yield "normal product", "sparse rows", "SVM, text", classifying(text, labels)
    yield "multiply", "one vector", "SVM, text", classifying(text, labels)
    yield "scatter", "sorted rows", "8192 columns", sketching(cases.Case(rng.random((8000, 8192), "f4"), 32))
    yield "project", "few columns", "row J", sketching(cases.TABLE["J"]())
    yield "project", "sample blocks", "row L", sketching(cases.TABLE["L"]())
    yield "project", "BLAS", "row M", sketching(cases.TABLE["M"]())
    yield "project", "whole table", "text", sketching(cases.Case(text, 256, axis=1))
    yield "project", "needed rows", "20 texts", sketching(cases.Case(text[:20], 2048, axis=1))


if __name__ == "__main__":
    for operation, name, title, job in jobs():
        if len(sys.argv) > 1 and name not in sys.argv:
            continue

        def without(operation=operation, name=name, job=job):
            with mock.patch.dict(CHOICES, {operation: [c for c in CHOICES[operation] if c.route.name != name]}):
                job()

        seconds = in_turns({"with": job, "without": without})[0]
        print(f"| {operation} | {name} | {title} | {seconds['without'] / seconds['with']:.2f}x |", flush=True)
