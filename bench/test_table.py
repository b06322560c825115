"""The benchmark table, as a pytest-benchmark suite. `python -m bench products` runs it and prints the ratios."""

import time

import pytest

from bench import contenders
from bench.steal import with_steal
from bench.timing import timed

# Each with the rows on which it runs, and its rounds.
CONTENDERS = {
    "cgpu": (contenders.with_cgpu, "ABCDEFGHIJKLM", 21),
    "floor": (contenders.floor, "ABCDJK", 21),
    "SciPy": (contenders.with_scipy, "ABCDEFGHI", 5),
    "stored Gaussian": (contenders.with_stored_gaussian, "ABCDEFGHIKLM", 5),
    "index_add_": (contenders.with_index_add, "J" * contenders.HAS_TORCH, 5),
    "SparseRandomProjection": (contenders.with_sparse_random_projection, "EG", 3),
}


@pytest.mark.parametrize("contender", CONTENDERS)
def test_table(benchmark, request, row, contender):
    name, case = row
    prepare, rows, rounds = CONTENDERS[contender]
    if name not in rows:
        pytest.skip("not compared on this row")
    benchmark.group = name
    benchmark.extra_info["contender"] = contender
    quick, call = request.config.getoption("--quick"), prepare(case)
    iterations = 1000 if case.X.size < 10_000 and not quick else 1
    rounds = 1 if quick or timed(call)[1] > 2 else rounds
    time.sleep(0.3)  # lets the threads of the last contender stop spinning
    stolen, result = with_steal(
        lambda: benchmark.pedantic(call, rounds=rounds, warmup_rounds=int(rounds > 1), iterations=iterations)
    )
    benchmark.extra_info["stolen"] = 0 if quick else stolen
    if contender != "floor":
        assert sorted(result.shape) == sorted((case.m, case.X.shape[1 - case.axis]))
