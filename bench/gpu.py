"""Times the table's rows and whole jobs on a real GPU, and prints a report for a ticket: python -m bench.gpu."""

import argparse
import importlib.util
import os
import statistics
import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp

import cgpu
from bench.cases import SYNTHETIC
from bench.timing import median_seconds, timed
from bench.whole_jobs import ROWS, Inputs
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


def _failure(error):
    return f"failed: {type(error).__name__}: {' '.join(str(error).split())[:80]}"


def _row(cupy, case, measure):
    (host, X), cells, ours = on_both(cupy, case), [], None
    for name, contender in CONTENDERS.items():
        try:
            time = measure(contender(cupy, X, case.m))
        except Exception as error:  # whatever it is, it belongs in the report
            cells.append(_failure(error))
            continue
        ours = time if name == "cgpu" else ours
        cells.append(f"{time:.3f} ms" + (f", {time / ours:.2f}x" if ours and name != "cgpu" else ""))
    expected = cgpu.sketch(host, case.m, seed=1, backend="numpy")
    error = np.abs(with_cgpu(cupy, X, case.m)().get() - expected).max() / np.abs(expected).max()
    return [*cells, f"{error:.0e}"]


def _job_cells(job, seconds):
    """From a host matrix, by the wall clock, so that uploads and waits count."""
    try:
        result, first = timed(partial(job.ours, "cuda"))
        warm, error = seconds(partial(job.ours, "cuda")), job.error(result)
    except Exception as error:  # whatever it is, it belongs in the report
        return [_failure(error), *[""] * 5]

    def beside(call):
        try:
            time = seconds(call)
        except Exception as error:
            return _failure(error)
        return f"{time:.3f} s, {time / warm:.2f}x"

    on_cuml = "not installed" if job.on_cuml else "has none"
    if job.on_cuml and importlib.util.find_spec("cuml"):
        on_cuml = beside(lambda: job.on_cuml(importlib.import_module("cuml")))
    on_the_cpu = job.error(job.ours(None))
    results = f"{job.wording.format(error)}; on the CPU, {job.wording.format(on_the_cpu)}"
    verdict = "yes" if job.is_equal(error, on_the_cpu) else "**no**"
    return [f"{first:.3f} s", f"{warm:.3f} s", beside(partial(job.ours, None)), on_cuml, results, verdict]


def jobs_report(inputs, seconds=median_seconds, rows=ROWS):
    """The lines of a table of the jobs of `bench.jobs`. Each peer's time is also given as a multiple of the GPU's."""
    yield "Public data sets" if inputs.scale is None else f"Stand-ins, with {inputs.scale:g} times the samples"
    yield "\n| job | first call on the GPU | warm | cgpu on the CPU | cuML | result | equal or better |"
    yield "|---" * 7 + "|"
    for row in rows:
        yield f"| {row.title} | {' | '.join(_job_cells(row.make(inputs), seconds))} |"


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--scale", type=float, default=None if os.environ.get("CGPU_DATA") else 1.0,
        help="run the whole jobs on stand-ins with so many times the samples; without CGPU_DATA it is 1",
    )  # fmt: skip
    scale = parser.parse_args().scale
    print(report(), end="\n\n", flush=True)
    if not why_unavailable("cuda"):
        warnings.simplefilter("ignore")
        for line in jobs_report(Inputs(scale)):
            print(line, flush=True)
