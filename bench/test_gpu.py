"""The table's rows on a real GPU, timed with CUDA events. They skip without one."""

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from cgpu._base.generator import Hashing
from cgpu.backends import _cuda
from cgpu.backends._numpy import explicit_countsketch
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


def with_cgpu(cupy, X, m):
    return lambda: cgpu.CountGauss(m, X.shape[0], seed=1).apply(X, check_finite=False)


def with_cusparse(cupy, X, m):
    """`S @ X` alone, with S already built and on the device."""
    S = _cuda.to_device(explicit_countsketch(Hashing(1, 5 * m), X.shape[0], X.dtype).tocsr())
    X = X.copy()  # CuPy's product sums duplicates in place
    return lambda: S @ X


def with_dense_gaussian(cupy, X, m):
    """cuBLAS where X is dense, and cuSPARSE where it is not."""
    rng, X = cupy.random.default_rng(1), X.copy()
    return lambda: X.T @ rng.standard_normal((X.shape[0], m), X.dtype)


def copy_floor(cupy, X, m):
    """One device-to-device copy of X's bytes."""
    sources = [X] if isinstance(X, cupy.ndarray) else [X.data, X.indices, X.indptr]
    pairs = [(cupy.empty_like(source), source) for source in sources]
    return lambda: [cupy.copyto(*pair) for pair in pairs]


CONTENDERS = {
    "cgpu": with_cgpu,
    "cuSPARSE S @ X": with_cusparse,
    "dense Gaussian": with_dense_gaussian,
    "copy floor": copy_floor,
}


@pytest.mark.parametrize("contender", CONTENDERS)
@pytest.mark.benchmark(timer=EventClock())
def test_gpu_table(benchmark, row, contender):
    cupy = pytest.importorskip("cupy")
    name, case = row
    host = case.X.T if case.axis else case.X
    benchmark.group = f"{name} on the GPU"
    benchmark.extra_info["contender"] = contender
    try:
        X = (
            _cuda.to_device(host)
            if sp.issparse(host)
            else cupy.asarray(host, order="F" if np.isfortran(host) else "C")
        )
        result = benchmark.pedantic(CONTENDERS[contender](cupy, X, case.m), rounds=15, warmup_rounds=2)
    except MemoryError:
        pytest.skip("this contender does not fit the device")
    if contender == "cgpu":
        expected = cgpu.sketch(host, case.m, seed=1)
        np.testing.assert_allclose(result.get(), expected, atol=1e-4 * np.abs(expected).max())
