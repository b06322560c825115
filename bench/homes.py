"""The counts and the peak memory in docs/homes.md.

python -m bench homes counts, or python -m bench homes memory FOLDER, which needs 4 GB there.
"""

import contextlib
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import cgpu
from cgpu._inputs import as_matrix
from cgpu.estimators import CountGaussProjection, SeparableNMF, SketchedPCA, SketchedSVC
from cgpu.linalg import interpolative, leverage_scores, lstsq, svd
from cgpu.nmf import factorize, find_anchors


def mixtures(n, d, k=4, noise=0.01, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, k)) @ np.hstack([np.eye(k), rng.dirichlet(np.ones(k), d - k).T]) + noise * rng.random((n, d))


def _accumulate(X, b):
    accumulator = cgpu.Accumulator(cgpu.CountGauss(16, 2**62, seed=0), X.shape[1])
    for top in range(0, X.shape[0], 500):
        accumulator.add(X[top : top + 500], top)
    return accumulator.result()


def _meet_a_nan(X, b):
    values = X.data if hasattr(X, "nnz") else X.reshape(-1)
    values[-1:] = np.nan
    with contextlib.suppress(ValueError):
        cgpu.sketch(X, 16, seed=0)
        raise AssertionError("the NaN went unnoticed")


ON_A_DEVICE = {
    "svd": lambda X, b: svd(X, 3, seed=0, center=True),
    "interpolative": lambda X, b: interpolative(X, 3, seed=0),
    "lstsq": lambda X, b: lstsq(X, b, seed=0),
    "leverage_scores": lambda X, b: leverage_scores(X, seed=0),
    "Accumulator.add": _accumulate,
    "the NaN error": _meet_a_nan,
    "certify": lambda X, b: cgpu.certify(cgpu.CountGauss(16, X.shape[0], seed=0), X),
    "factorize": lambda X, b: factorize(X, 4, seed=0),
    "factorize, compression=None": lambda X, b: factorize(X, 4, "spa", None, seed=0),
}


def bus_growth(machine, run, n, d, sparse=False):
    """The further bytes over the bus when X's height doubles, as a share of X's further bytes."""
    import cupy
    import cupyx.scipy.sparse

    moved, sizes = [], []
    for height in (n, 2 * n):
        X = mixtures(height, d)
        if sparse:
            X = sp.csr_matrix(X * (np.random.default_rng(1).random(X.shape) < 0.3))
        sizes.append(X.data.nbytes + X.indices.nbytes if sparse else X.nbytes)
        X, b = (
            (cupyx.scipy.sparse.csr_matrix if sparse else cupy.asarray)(X),
            cupy.asarray(np.cos(np.arange(height))),
        )
        before = machine.bus_bytes
        run(X, b)
        moved.append(machine.bus_bytes - before)
    return (moved[1] - moved[0]) / (sizes[1] - sizes[0])


def count_passes(run, X):
    """How often `run` reads a scanned file from start to end."""
    stream, starts = as_matrix(X).matrix, []
    run(replace(stream, stored_pieces=lambda: starts.append(1) or stream.stored_pieces()))
    return len(starts)


def passes(folder, n=200_000, d=50):
    np.save(folder / "X.npy", mixtures(n, d))
    X, b = cgpu.scan(folder / "X.npy"), np.cos(np.arange(n))
    runs = {
        "a product": lambda X: cgpu.sketch(X, 16, seed=0),
        "certify": lambda X: cgpu.certify(cgpu.CountGauss(16, n, seed=0), X),
        "svd": lambda X: svd(X, 4, seed=0),
        "SketchedPCA.fit_transform": SketchedPCA(4, random_state=0).fit_transform,
        "interpolative": lambda X: interpolative(X, 4, seed=0),
        "factorize, smooth": lambda X: factorize(X, 4, "smooth", seed=0),
        "SketchedSVC.fit, refined": lambda X: SketchedSVC(refine=True, random_state=0).fit(X, b > 0),
        "lstsq": lambda X: lstsq(X, b, seed=0),
        "lstsq, approximate": lambda X: lstsq(X, b, seed=0, approximate=True),
        "leverage_scores": lambda X: leverage_scores(X, seed=0),
        "find_anchors": lambda X: find_anchors(X, 4, seed=0),
        "factorize": lambda X: factorize(X, 4, seed=0),
        "factorize, power": lambda X: factorize(X, 4, compression="power", seed=0),
        "CountGaussProjection.fit_transform": CountGaussProjection(8, random_state=0).fit_transform,
        "SeparableNMF.fit_transform": SeparableNMF(4, random_state=0).fit_transform,
        "SketchedSVC.fit": lambda X: SketchedSVC(8, random_state=0).fit(X, b > 0),
    }
    return {name: count_passes(run, X) for name, run in runs.items()}


def counts():
    from tests import gpusim

    machine = gpusim.install()
    with tempfile.TemporaryDirectory() as folder:
        for name, count in passes(Path(folder)).items():
            print(f"| {name} | {count} |", flush=True)
    for name, run in ON_A_DEVICE.items():
        shares = (bus_growth(machine, run, 10_000, 32, sparse) for sparse in (False, True))
        print(f"| {name} |", *(f"{share:.2%} |" for share in shares), flush=True)


_MEASURED = """
import re, sys, time, numpy as np, cgpu
from cgpu.estimators import CountGaussProjection
X = cgpu.scan(sys.argv[1])
if sys.argv[2] == "Dask":
    import dask.array as da
    def chunk(block_id=None):
        return np.fromfile(sys.argv[1], count=20_000 * 500, offset=128 + block_id[0] * 20_000 * 4000).reshape(-1, 500)
    X = da.map_blocks(chunk, chunks=((20_000,) * 50, (500,)), meta=np.empty((0, 0)))
start = time.perf_counter()
{call}
peak = int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(f"{{peak / 1e6:.0f}} MB, {{time.perf_counter() - start:.0f}} s")
"""


def memory(folder):
    path, parts = Path(folder, "mixtures.npy"), np.random.default_rng(0).dirichlet(np.ones(10), 490).T
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 500)})
        for seed in range(50):
            file.write(np.random.default_rng(seed).random((20_000, 10)) @ np.hstack([np.eye(10), parts]))
    calls = {
        "svd": "cgpu.linalg.svd(X, 10, seed=0)",
        "lstsq": "assert cgpu.linalg.lstsq(X, np.cos(np.arange(10**6)), seed=0).converged",
        "factorize": "assert cgpu.nmf.factorize(X, 10, seed=0).relative_error < 1e-9",
        "CountGaussProjection": "CountGaussProjection(10, random_state=0).fit_transform(X)",
    }
    try:
        for name, call in calls.items():
            commands = ([sys.executable, "-c", _MEASURED.format(call=call), path, home] for home in ("file", "Dask"))
            cells = (subprocess.check_output(command, text=True).strip() for command in commands)
            print(f"| {name} |", " | ".join(cells), "|", flush=True)
    finally:
        path.unlink()


if __name__ == "__main__":
    {"counts": counts, "memory": memory}[sys.argv[1]](*sys.argv[2:])
