"""Times the table's rows on a real GPU, and prints a report to paste into a ticket: python -m bench.gpu."""

import statistics

import numpy as np
import scipy.sparse as sp

import cgpu
from bench.cases import SYNTHETIC
from cgpu._base.generator import Hashing
from cgpu._cli.info import version_lines
from cgpu.backends import _cuda, why_unavailable
from cgpu.backends._numpy import explicit_countsketch


def with_cgpu(cupy, X, m):
    return lambda: cgpu.CountGauss(m, X.shape[0], seed=1).apply(X, check_finite=False)


def copy_floor(cupy, X, m):
    """One device-to-device copy of X's bytes."""
    sources = [X] if isinstance(X, cupy.ndarray) else [X.data, X.indices, X.indptr]
    pairs = [(cupy.empty_like(source), source) for source in sources]
    return lambda: [cupy.copyto(*pair) for pair in pairs]


def with_cusparse(cupy, X, m):
    """`S @ X` alone, with S already built and on the device."""
    S = _cuda.to_device(explicit_countsketch(Hashing(1, 5 * m), X.shape[0], X.dtype).tocsr())
    X = X.copy("K") if isinstance(X, cupy.ndarray) else X.copy()  # CuPy's product sums duplicates in place
    return lambda: S @ X


def with_dense_gaussian(cupy, X, m):
    """cuBLAS where X is dense, and cuSPARSE where it is not."""
    rng, X = cupy.random.default_rng(1), X if isinstance(X, cupy.ndarray) else X.copy()
    return lambda: X.T @ rng.standard_normal((X.shape[0], m), X.dtype)


CONTENDERS = {
    "cgpu": with_cgpu,
    "copy floor": copy_floor,
    "cuSPARSE S @ X": with_cusparse,
    "dense Gaussian": with_dense_gaussian,
}


def on_both(cupy, case):
    """X with the sketched axis first, on the host and on the device."""
    host = case.X.T if case.axis else case.X
    return host, _cuda.to_device(host) if sp.issparse(host) else cupy.asarray(host, order="K")


def median_milliseconds(function):
    """By CUDA events."""
    from cupyx.profiler import benchmark

    return 1e3 * statistics.median(benchmark(function, n_repeat=15, n_warmup=2, max_duration=10).gpu_times[0])


def _row(cupy, case, measure):
    (host, X), cells, ours = on_both(cupy, case), [], None
    for name, contender in CONTENDERS.items():
        try:
            time = measure(contender(cupy, X, case.m))
        except Exception as error:  # whatever it is, it belongs in the report
            cells.append(f"failed: {type(error).__name__}: {' '.join(str(error).split())[:80]}")
            continue
        ours = time if name == "cgpu" else ours
        cells.append(f"{time:.3f} ms" + (f", {time / ours:.2f}x" if ours and name != "cgpu" else ""))
    expected = cgpu.sketch(host, case.m, seed=1, backend="numpy")
    error = np.abs(with_cgpu(cupy, X, case.m)().get() - expected).max() / np.abs(expected).max()
    return [*cells, f"{error:.0e}"]


def report(scale=1, measure=median_milliseconds):
    """Markdown. Each peer's time is also given as a multiple of cgpu's."""
    lines = [*version_lines(), ""]
    if reason := why_unavailable("cuda"):
        return "\n".join([*lines, f"Nothing was timed: {reason}"])
    import cupy

    lines += [_cuda.describe_device(), "", f"| row | {' | '.join(CONTENDERS)} | difference from the CPU |"]
    lines.append("|---" * (len(CONTENDERS) + 2) + "|")
    for name, make in SYNTHETIC.items():
        lines.append(f"| {name} | {' | '.join(_row(cupy, make(scale), measure))} |")
        cupy.get_default_memory_pool().free_all_blocks()
    return "\n".join(lines)


if __name__ == "__main__":
    print(report())
