"""The benchmark table, as a pytest-benchmark suite. `python -m bench` runs it and prints the ratios."""

import time

import pytest

from bench import cases
from bench.steal import with_steal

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
    quick = request.config.getoption("--quick")
    rounds = 1 if quick else {"cgpu": 31, "floor": 31, "SciPy": 7}.get(contender, 3)
    time.sleep(0.3)  # lets the BLAS threads of the last contender stop spinning
    stolen, result = with_steal(
        lambda: benchmark.pedantic(CONTENDERS[contender], (case,), rounds=rounds, warmup_rounds=1)
    )
    benchmark.extra_info["stolen"] = 0 if quick else stolen
    if contender != "floor":
        assert sorted(result.shape) == sorted((case.m, case.X.shape[1 - case.axis]))
