"""What each special route of the numba backend gains: a job's time without it, over its time with it."""

import sys
from functools import partial
from unittest import mock

import numpy as np

import cgpu
from bench import cases
from bench.linalg import planted
from bench.timing import in_turns
from cgpu.backends import Execution, _lawson_hanson, host_backend
from cgpu.backends._numba.routes import CHOICES
from cgpu.estimators import SketchedSVC
from cgpu.linalg import leverage_scores, lstsq, svd


def sketching(case):
    seeds = iter(range(10**9))
    return lambda: cgpu.sketch(case.X, case.m, case.axis, seed=0 if case.reused else next(seeds), backend="numba")


def scattering(case):
    return partial(cgpu.CountSketch(5 * case.m, case.n, seed=0).apply, case.X, case.axis, "numba")


def solving(A, b):
    return lambda: lstsq(A, b, seed=0, backend="numba")


def classifying(X, y):
    return lambda: SketchedSVC(refine=True, random_state=0, backend="numba").fit(X, y)


def jobs():
    """Each with the operation and the route that it is meant to show."""
    rng = np.random.default_rng(0)
    A, b, _ = planted(200_000, 128, 1e3, 1)
    sparse = cases.random_csr(rng.poisson(6, 500_000), 128)
    gradients = rng.random((8, 2_000_000), np.float32)
    wide = cases.decaying(20_000, 2048, 0.5)
    text = cases.corpus("synthetic")[0]
    ill_conditioned = planted(200_000, 128, 1e10, 1e-6)[:2]
    yield "normal residual", "streamed rows", "lstsq, dense, condition 1e10", solving(*ill_conditioned)
    yield "normal residual", "streamed rows", "lstsq, float32", solving(A.astype("f4"), b)
    yield "normal residual", "streamed rows", "lstsq, sparse", solving(sparse, rng.random(500_000))
    yield "gram", "pairs", "lstsq, sparse", solving(sparse, rng.random(500_000))
    yield "quadratic forms", "pairs", "leverage, sparse", lambda: leverage_scores(sparse, 0, backend="numba")
    yield "normal product", "streamed rows", "SVM, dense", classifying(wide, wide @ rng.standard_normal(2048) > 0)
    yield "normal product", "sparse rows", "svd, text", lambda: svd(text, 20, 0, backend="numba")
    yield "project", "few columns", "8 gradients of 2M values", sketching(cases.Case(gradients, 2048, 1, reused=True))
    yield "project", "sample blocks", "row L", sketching(cases.TABLE["L"]())
    yield "scatter", "samples", "row K, `S @ X` alone", scattering(cases.TABLE["K"]())
    yield "project", "BLAS", "row M", sketching(cases.TABLE["M"]())
    yield "project", "whole table", "text, m = 32", sketching(cases.Case(text, 32, axis=1))


def nonnegative_kernels(problems=20_000, k=20):
    """The gain of each CPU backend's kernel for nonnegative least squares, over the reference."""
    rng = np.random.default_rng(0)
    W, H = rng.random((3 * k, k)), rng.random((k, problems)) * (rng.random((k, problems)) < 0.4)
    Q, A = np.linalg.qr(W / np.linalg.norm(W, axis=0))
    targets = (W @ H + 0.3 * rng.standard_normal((3 * k, problems))).T @ Q
    problem = A, targets / np.linalg.norm(targets, axis=1, keepdims=True), np.ones((problems, k), bool), None
    solvers = {name: partial(host_backend(Execution(name)).nonnegative_fit, *problem) for name in ("numpy", "numba")}
    seconds = in_turns(solvers | {"reference": partial(_lawson_hanson.solve, *problem)})[0]
    for name in solvers:
        print(f"| nonnegative least squares | {name} | k = {k} | {seconds['reference'] / seconds[name]:.1f}x |")


if __name__ == "__main__":
    nonnegative_kernels()
    for operation, name, title, job in jobs():
        if len(sys.argv) > 1 and name not in sys.argv:
            continue

        def without(operation=operation, name=name, job=job):
            with mock.patch.dict(CHOICES, {operation: [c for c in CHOICES[operation] if c.route.name != name]}):
                job()

        seconds = in_turns({"with": job, "without": without})[0]
        print(f"| {operation} | {name} | {title} | {seconds['without'] / seconds['with']:.2f}x |", flush=True)
