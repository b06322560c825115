"""Times the table's rows and whole fits on a real GPU, and prints a report for a ticket: python -m bench.gpu."""

import importlib.util
import statistics

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone

import cgpu
from bench.cases import SYNTHETIC, random_text
from bench.homes import mixtures
from bench.timing import median_seconds
from cgpu._base.generator import Hashing
from cgpu._cli.info import version_lines
from cgpu.backends import _cuda, why_unavailable
from cgpu.backends._numpy import explicit_countsketch
from cgpu.estimators import SeparableNMF, SketchedPCA, SketchedSVC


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


def _fits(scale):
    """For each job, its X and y on the host, our estimator, and what makes cuML's if that has one."""
    dense = mixtures(max(300, int(200_000 * scale)), max(20, int(500 * scale**0.5)), 8, noise=0.3).astype(np.float32)
    text = random_text(max(200, int(100_000 * scale)), max(100, int(50_000 * scale)), 100 * scale**0.5, np.float32)
    for kind, X in (("dense", dense), ("sparse", text)):
        y = np.asarray(X @ np.cos(np.arange(X.shape[1]))).ravel()
        y, is_dense = (y > np.median(y)).astype(np.int32), kind == "dense"
        yield f"PCA, {kind}", X, None, SketchedPCA(10), lambda cuml: cuml.PCA(n_components=10)
        yield f"NMF, refined, {kind}", X, None, SeparableNMF(8, refine=True), None
        yield f"SVM, refined, {kind}", X, y, SketchedSVC(refine=True), is_dense and (lambda cuml: cuml.svm.LinearSVC())


def _fit_row(X, y, estimator, make_peer, seconds):
    """Whole fits from a host matrix, by the wall clock, so that uploads and waits count."""
    fits = [clone(estimator).set_params(backend=backend, random_state=0) for backend in ("cuda", None)]
    cells, ours = [], None
    for model in [*fits, None]:
        if model is None and not (make_peer and importlib.util.find_spec("cuml")):
            return [*cells, "not installed" if make_peer else "has none"]
        try:
            model = make_peer(importlib.import_module("cuml")) if model is None else model
            time = seconds(lambda model=model: model.fit(X, y))
        except Exception as error:  # whatever it is, it belongs in the report
            cells.append(_failure(error))
            continue
        cells.append(f"{time:.3f} s" + (f", {time / ours:.2f}x" if ours else ""))
        ours = time if model is fits[0] else ours
    return cells


def fits_report(scale=1, seconds=median_seconds):
    lines = ["| fit | cgpu on the GPU | cgpu on the CPU | cuML |", "|---" * 4 + "|"]
    return "\n".join(lines + [f"| {name} | {' | '.join(_fit_row(*job, seconds))} |" for name, *job in _fits(scale)])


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
    print(report(), flush=True)
    if not why_unavailable("cuda"):
        print(f"\n{fits_report()}")
