"""What a first call costs in a new process, with an empty compile cache and with a filled one.

python -m bench startup [small large cached warm gpu] [--beside FOLDER], where FOLDER is a checkout of another release.
"""

import argparse
import compileall
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import scipy.sparse

from bench.cases import corpus

ROOT = Path(__file__).parent.parent
TURNS = 3

ESTIMATORS = {
    "CountGaussProjection(3).fit_transform(X)": (
        "random_projection import GaussianRandomProjection as E; E(3).fit_transform(X)"
    ),
    "SketchedPCA().fit_transform(X)": "decomposition import PCA as E; E().fit_transform(X)",
    "SeparableNMF(random_state=0).fit_transform(X)": "decomposition import NMF as E; E().fit_transform(X)",
    "SeparableNMF(3, refine=True).fit_transform(X)": "decomposition import NMF as E; E(3).fit_transform(X)",
    "SketchedSVC().fit(X, y).predict(X)": "svm import LinearSVC as E; E().fit(X, y).predict(X)",
    "SketchedSVC(refine=True).fit(X, y).predict(X)": "svm import LinearSVC as E; E().fit(X, y).predict(X)",
}
LARGE = {
    "sketch": "cgpu.sketch(X, 256, axis=1, seed=0, backend='numba')",
    "svd": "cgpu.linalg.svd(X, 20, 0, backend='numba')",
    "refined NMF": "cgpu.nmf.factorize(X, 10, seed=0, refine=True, backend='numba')",
    "refined SVM": "cgpu.estimators.SketchedSVC(refine=True, backend='numba').fit(X, y)",
}
TIMED_CALL = """
import time, cgpu, cgpu.estimators, cgpu.linalg, cgpu.nmf, numpy as np
from bench.cases import *
{}
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
WARM = {
    "one row of 768, reused operator": ("X = np.ones((1, 768), 'f4'); T = cgpu.CountGauss(64, 768)", "T.apply(X, 1)"),
    "32 such rows": ("X = np.ones((32, 768), 'f4'); T = cgpu.CountGauss(64, 768)", "T.apply(X, 1)"),
    "one text, reused operator": ("X = random_text(1, 2**20, 100); T = cgpu.CountGauss(256, 2**20)", "T.apply(X, 1)"),
    "32 texts": ("X = random_text(32, 2**20, 100); T = cgpu.CountGauss(256, 2**20)", "T.apply(X, 1)"),
    "row F of the table": ("X = TABLE['F']().X", "cgpu.sketch(X, 512, 1)"),
    "svd of tr11, k = 10": ("X = corpus('tr11')[0]", "cgpu.linalg.svd(X, 10, 0)"),
    "NMF of tr11, k = 10": ("X = corpus('tr11')[0]", "cgpu.nmf.factorize(X, 10, seed=0)"),
}
ON_THE_SIMULATOR = """
import time
from tests import gpusim
gpusim.install()
import cupy, numpy as np, cgpu.estimators as E, cgpu.linalg as L
from bench.cases import random_text
import re
kernels, seconds = {{}}, []
compile_, fetch = cupy.cuda.compiler._NVRTCProgram.compile, cupy.cuda.compiler._compile_module_with_cache
def timed(program, *arguments, **options):
    start, result = time.perf_counter(), compile_(program, *arguments, **options)
    seconds.extend([time.perf_counter() - start] * ("__global__" in program.src))
    return result
def noted(source, *arguments, **options):
    kernels[source] = re.findall(r"__global__ void\\s+(?:__launch_bounds__.*\\s+)?(\\w+)", source)[-1]
    return fetch(source, *arguments, **options)
cupy.cuda.compiler._NVRTCProgram.compile, cupy.cuda.compiler._compile_module_with_cache = timed, noted
X = random_text(500, 300, 20, np.float32)
{}
print(*kernels.values())
print(f"{{len(seconds)}} in {{sum(seconds):.1f}} s")
"""
ON_A_GPU = {
    "a product": "E.CountGaussProjection(16).fit_transform(X)",
    "PCA": "E.SketchedPCA(4).fit(X)",
    "lstsq": "L.lstsq(X, np.ones(500))",
    "refined SVM": "E.SketchedSVC(8, C=0.01, refine=True).fit(X, np.arange(500) % 3)",
    "refined NMF": "E.SeparableNMF(4, refine=True).fit(X)",
    "NMF": "E.NMF(4).fit(abs(X))",
    "NMF of counts": "E.NMF(4, beta_loss='kullback-leibler').fit(abs(X))",
}


def run(code, checkout, cache=None, **variables):
    """The last line that a new process prints, and the seconds that it lives."""
    with tempfile.TemporaryDirectory() as empty:
        folder = cache or empty
        variables |= {"NUMBA_CACHE_DIR": folder, "TMPDIR": folder, "PYTHONPATH": str(checkout)}
        start = time.perf_counter()
        done = subprocess.run([sys.executable, "-c", code], env=os.environ | variables, cwd=empty, capture_output=True)
        seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(done.stderr.decode())
    return ["", *done.stdout.decode().splitlines()][-1], seconds


def compilations(call):
    """The names of the kernels that a new process needs for that call, from CuPy's cache or not."""
    variables = os.environ | {"CGPU_BACKEND": "cuda"}
    command = [sys.executable, "-c", ON_THE_SIMULATOR.format(call)]
    return subprocess.check_output(command, env=variables, cwd=ROOT, text=True).splitlines()[-2].split()


def in_turns(jobs, measure, turns=TURNS):
    """The median for each pair of code and checkout. They take turns, as the machine's speed drifts."""
    rows = [[measure(*job) for job in jobs] for _ in range(turns)]
    return [statistics.median(column) for column in zip(*rows, strict=True)]


def whole_process(code, checkout):
    return run(code, checkout)[1]


def readme_examples():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    _, first, second, third = re.findall(r"```python.*?\n(.*?)```", text, re.DOTALL)
    command = re.search(r"\$ cgpu (.*)", text)[1].split()
    return {"text": first, "gradients": second, "scene": f"{third}\nimport cgpu._cli; cgpu._cli.main({command})"}


def small(checkouts):
    """Whole processes."""
    jobs = [(f"README: {name}", code, None) for name, code in readme_examples().items()]
    for data in ("iris", "digits"):
        load = f"from sklearn.datasets import load_{data}; X, y = load_{data}(return_X_y=True)\n"
        for ours, theirs in ESTIMATORS.items():
            code = f"{load}from cgpu.estimators import *; {ours}"
            jobs.append((f"{data}: {ours.partition(').')[0]})", code, f"{load}from sklearn.{theirs}"))
    for name, code, peer in jobs:
        try:
            imports_numba = run(f"{code}\nimport sys; print('numba' in sys.modules)", ROOT)[0]
        except RuntimeError as error:
            print(f"| {name} | {str(error).splitlines()[-1]} |")
            continue
        ours, *theirs = in_turns([(code, ROOT), *[(peer, ROOT)] * bool(peer)], whole_process)
        cells = [f"{ours:.2f} s", *(f"{whole_process(code, other):.1f} s" for other in checkouts[1:])]
        ratio = f"{ours / theirs[0]:.2f}x scikit-learn" if peer else ""
        print(f"| {name} | {' | '.join(cells)} | {ratio} | imports numba: {imports_numba} |", flush=True)


def _print_times(name, times, unit="s", factor=1):
    ratios = (f"{times[0] / other:.2f}x" for other in times[1:])
    print(f"| {name} | {' | '.join([*(f'{factor * each:.3g} {unit}' for each in times), *ratios])} |", flush=True)


def large(checkouts):
    """The first call on k1b's TF-IDF, with the import of numba; and the whole demo."""
    for name, call in LARGE.items():
        code = TIMED_CALL.format("X, y = corpus('k1b')", call)
        _print_times(name, in_turns([(code, each) for each in checkouts], lambda *job: float(run(*job)[0])))
    demo = "import cgpu._cli; cgpu._cli.main(['demo'])"
    _print_times("cgpu demo", in_turns([(demo, each) for each in checkouts], whole_process))


def cached(checkouts):
    """What a new process pays beyond a warm call, with all compiled: LSA of k1b, from `import cgpu.estimators` on."""
    code = """
import time, scipy.sparse, sklearn.decomposition
X, start = scipy.sparse.load_npz({!r}), time.perf_counter()
from cgpu.estimators import TruncatedSVD
TruncatedSVD(100, random_state=0).fit_transform(X)
middle = time.perf_counter()
TruncatedSVD(100, random_state=0).fit_transform(X)
print(2 * middle - start - time.perf_counter())
"""
    with tempfile.TemporaryDirectory() as cache:
        scipy.sparse.save_npz(path := f"{cache}/k1b.npz", corpus("k1b")[0])
        jobs = [(code.format(path), each) for each in checkouts]
        _print_times("overhead", in_turns(jobs, lambda *job: float(run(*job, cache)[0]), turns=7))


def warm(checkouts):
    """Small calls with no backend named, once all is compiled."""
    with tempfile.TemporaryDirectory() as cache:
        for name, (setup, call) in WARM.items():
            timing = f"from bench.timing import median_seconds; print(median_seconds(lambda: {call}, 500, 1))"
            code = f"{TIMED_CALL.format(setup, call)}\n{timing}"
            times = in_turns([(code, each) for each in checkouts], lambda *job: float(run(*job, cache)[0]))
            _print_times(name, times, "ms", 1000)


def gpu(checkouts):
    """NVRTC's compilations for sparse host input, CuPy's own included: in a first process, and in a second."""
    for name, call in ON_A_GPU.items():
        cells = []
        for checkout in checkouts:
            with tempfile.TemporaryDirectory() as cache:
                cells += [run(ON_THE_SIMULATOR.format(call), checkout, cache, CGPU_BACKEND="cuda")[0] for _ in range(2)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (small, large, cached, warm, gpu)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    parser.add_argument("--beside", type=Path, action="append", default=[])
    arguments = parser.parse_args()
    checkouts = [ROOT, *(path.resolve() for path in arguments.beside)]
    for checkout in checkouts:  # pip writes Python's bytecode when it installs, as it has for the peers
        compileall.compile_dir(checkout / "cgpu", quiet=1)
    for chosen in arguments.tables:
        print(f"\n{tables[chosen].__doc__}")
        tables[chosen](checkouts)
