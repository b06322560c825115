"""What only the threaded backend can get wrong."""

import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import cgpu
from cgpu._base.generator import Hashing
from cgpu._inputs import as_matrix
from cgpu.backends._numba import tuning
from cgpu.backends._numba.multiply import dense
from cgpu.backends._numba.runtime import threads
from cgpu.backends._numba.scatter import drivers as scatter
from tests.helpers import assert_close, random_sparse, run_python


def skewed(layout):
    X = random_sparse(30_000, 90, 300_000, "coo")
    X.col[:200_000], X.row[-60_000:] = 5, 11
    return X if layout == "coo" else X.asformat(layout)


INPUTS = {
    "C": lambda rng: rng.standard_normal((30_000, 43)),
    "Fortran": lambda rng: rng.standard_normal((43, 30_000)).T,
    "Fortran, wide": lambda rng: rng.standard_normal((2100, 900), np.float32).T,
    "C, integers": lambda rng: rng.integers(0, 200, (30_000, 43), np.uint8),
    "Fortran, integers": lambda rng: rng.integers(0, 200, (11, 100_000), np.int16).T,
    **{layout: lambda rng, layout=layout: skewed(layout) for layout in ("csr", "csc", "coo")},
    **{
        f"{k}, wide": lambda rng, k=k: random_sparse(70_000, 9000, 200_000, k, np.float32)
        for k in ("csr", "csc", "coo")
    },
    **{f"{k}, integers": lambda rng, k=k: random_sparse(9000, 50, 200_000, k, np.int8) for k in ("csr", "csc", "coo")},
}


def operators(n):
    return cgpu.CountGauss(67, n, seed=1), cgpu.CountSketch(999, n, 2, seed=1), cgpu.Gaussian(131, n, seed=1)


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.slow
def test_any_thread_count_gives_the_reference_result(name, rng, monkeypatch):
    X = INPUTS[name](rng)
    for T in operators(X.shape[0]):
        expected = T.apply(X.astype(float), backend="numpy")
        fixed = []
        for count in (1, 3, 64):
            monkeypatch.setattr(threads, "thread_limit", lambda count=count: count)
            assert_close(T.apply(X, backend="numba"), expected)
            fixed.append(T.apply(X, backend="numba", deterministic=True).tobytes())
        assert fixed[0] == fixed[1] == fixed[2]


def test_calls_from_many_threads_agree_and_leave_blas_as_it_was(rng):
    X, T = rng.standard_normal((40_000, 40)), cgpu.CountGauss(64, 40_000, seed=0)
    expected, before = T @ X, threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(6) as pool:
        for result in pool.map(T.apply, [X] * 24):
            assert_close(result, expected)
    assert threadpoolctl.threadpool_info() == before


def test_an_error_on_another_thread_reaches_the_caller():
    X = random_sparse(200_000, 10, 10**6)
    X.indices[-1] = 10
    with pytest.raises(ValueError, match="out of range"):
        cgpu.sketch(X, 8)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_a_forked_child_can_sketch():
    code = """
import multiprocessing, numpy as np, cgpu
X = np.ones((100_000, 40))
def work(_): return cgpu.sketch(X, 32, seed=0)
expected = work(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(all(np.allclose(result, expected) for result in pool.map_async(work, range(4)).get(200)))
"""
    assert run_python(code) == "True"


@pytest.mark.parametrize(
    ("setup", "environment", "helpers"),
    [
        ("", {"NUMBA_NUM_THREADS": "3"}, True),
        ("", {"NUMBA_NUM_THREADS": "1"}, False),
        ("", {"OMP_NUM_THREADS": "1"}, False),
        ("import numba; numba.set_num_threads(1)", {"NUMBA_NUM_THREADS": "3"}, False),
        ("import threadpoolctl; threadpoolctl.threadpool_limits(1)", {}, False),
    ],
)
@pytest.mark.slow
def test_thread_limits_are_respected(setup, environment, helpers, monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    code = (
        f"import threading, numpy as np, cgpu\n{setup}\ncgpu.sketch(np.ones((100_000, 40)), "
        "32)\nprint(threading.active_count())"
    )
    assert (int(run_python(code, **environment)) > 1) == helpers


@pytest.mark.slow
def test_compiled_code_is_cached():
    code = """
import numpy as np, cgpu
cgpu.CountSketch(4, 100) @ np.ones((100, 9))
from cgpu.backends._numba.scatter.dense_kernels import scatter_rows
print(sum(scatter_rows.stats.cache_hits.values()))
"""
    run_python(code)
    assert run_python(code) == "1"


@pytest.mark.parametrize("name", ["C", "Fortran", "csr", "coo"])
def test_spare_accumulators_stay_bounded_at_64_threads(name, rng, monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda: 64)
    monkeypatch.setattr(tuning, "WORK_PER_THREAD", 1)
    X = INPUTS[name](rng)
    job = scatter.Scatter(Hashing(0, 1280), as_matrix(X)[0], deterministic=False)
    assert job.tasks == 64 and (job._parts() - 1) * 1280 * X.shape[1] * 8 <= 2**22


@pytest.mark.parametrize(
    ("limit", "deterministic", "left_to_blas"), [(2, False, True), (1, False, False), (2, True, False)]
)
def test_a_short_dense_matrix_is_left_to_blas_only_within_the_limits(
    limit, deterministic, left_to_blas, rng, monkeypatch
):
    held = []
    monkeypatch.setattr(threads, "thread_limit", lambda: limit)
    monkeypatch.setattr(threads, "blas_threads", lambda: [2])
    monkeypatch.setattr(dense, "serial_blas", lambda: contextlib.nullcontext(held.append(True)))
    X, T = rng.standard_normal((50, 300)), cgpu.CountGauss(33, 50, seed=1)
    assert_close(T.apply(X, backend="numba", deterministic=deterministic), T.toarray() @ X)
    assert bool(held) != left_to_blas
