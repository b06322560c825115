"""The benchmark table, as a pytest-benchmark suite. `python -m bench` runs it and prints the ratios."""

import time

import pytest

from bench import cases

CONTENDERS = {
    "cgpu": cases.with_cgpu,
    "floor": cases.read_floor,
    "SciPy": cases.with_scipy,
    "dense Gaussian": cases.with_dense_gaussian,
    "SparseRandomProjection": cases.with_sparse_random_projection,
}


@pytest.mark.parametrize("contender", CONTENDERS)
def test_table(benchmark, request, row, contender):
    name, case = row
    if contender == "SparseRandomProjection" and name != "E":
        pytest.skip("compared on text only")
    benchmark.group = name
    benchmark.extra_info["contender"] = contender
    rounds = (
        1 if request.config.getoption("--quick") else {"cgpu": 31, "floor": 31, "SciPy": 7}.get(contender, 3)
    )
    time.sleep(0.3)  # lets the BLAS threads of the last contender stop spinning
    result = benchmark.pedantic(CONTENDERS[contender], (case,), rounds=rounds, warmup_rounds=1)
    if contender != "floor":
        assert sorted(result.shape) == sorted((case.m, case.X.shape[1 - case.axis]))
