"""The table's rows on a real GPU, timed with CUDA events. They skip without one."""

import numpy as np
import pytest

import cgpu
from bench.gpu import CONTENDERS, on_both
from tests.gpusim import has_real_gpu

pytestmark = pytest.mark.skipif(not has_real_gpu(), reason="GPU rows need a real device")


class EventClock:
    """Seconds on the GPU's own clock. pytest-benchmark reads it before and after each round."""

    def __init__(self):
        self.origin = None

    def __call__(self):
        import cupy

        event = cupy.cuda.Event()
        event.record()
        event.synchronize()
        if self.origin is None:
            self.origin = event
        return cupy.cuda.get_elapsed_time(self.origin, event) / 1e3


@pytest.mark.parametrize("contender", CONTENDERS)
@pytest.mark.benchmark(timer=EventClock())
def test_gpu_table(benchmark, row, contender):
    cupy = pytest.importorskip("cupy")
    name, case = row
    benchmark.group = f"{name} on the GPU"
    benchmark.extra_info["contender"] = contender
    try:
        host, X = on_both(cupy, case)
        result = benchmark.pedantic(CONTENDERS[contender](cupy, X, case.m), rounds=15, warmup_rounds=2)
    except MemoryError:
        pytest.skip("this contender does not fit the device")
    if contender == "cgpu":
        expected = cgpu.sketch(host, case.m, seed=1)
        np.testing.assert_allclose(result.get(), expected, atol=1e-4 * np.abs(expected).max())
