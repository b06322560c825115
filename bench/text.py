"""Reading text beside the quickest peers: python -m bench text [FIGURE ...]. It needs 1 GB in the temporary folder."""

import logging
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import scipy.io
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import cgpu
from bench import on_the_kernels
from bench.cases import random_text
from bench.timing import in_turns, run_chosen


def report(title, calls):
    seconds = in_turns(calls)[0]
    ours = next(iter(seconds.values()))
    print(
        f"{title}:",
        "; ".join(f"{name} {each:.3g} s ({each / ours:.2f}x)" for name, each in seconds.items()),
        flush=True,
    )


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak // 10**6


def counts(dtype):
    X = random_text(30_000, 25_000, 300)
    X.data = np.random.default_rng(0).geometric(0.4, X.nnz).astype(dtype)
    return X


def csv():
    import polars
    import pyarrow.csv

    X = np.random.default_rng(0).standard_normal((400_000, 60))
    for title, digits in (("all digits", None), ("6 decimals", 6)):
        with tempfile.TemporaryDirectory() as folder:
            polars.DataFrame(X).write_csv(path := Path(folder, "X.csv"), float_precision=digits)
            calls = {
                "load": lambda path=path: cgpu.load(path).shape,
                "pyarrow": lambda path=path: pyarrow.csv.read_csv(path).shape,
                "polars": lambda path=path: polars.read_csv(path).shape,
                "sketch(scan)": lambda path=path: cgpu.sketch(cgpu.scan(path), 128, seed=0),
            }
            report(f"CSV, 400,000 x 60, {title}", calls)


def matrix_market():
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.mmwrite(path := Path(folder, "X.mtx"), (X := counts(np.int64)).T.tocoo())
        peers = {
            "mmread": lambda: scipy.io.mmread(path).shape,
            "mmread, tocsr": lambda: scipy.io.mmread(path).tocsr().shape,
        }
        report(f"Matrix Market, {X.nnz} counts", {"load": lambda: cgpu.load(path).shape, **peers})
        calls = {
            "svd(load)": lambda: cgpu.linalg.svd(cgpu.load(path), 10, 0)[1],
            "svd(scan)": lambda: cgpu.linalg.svd(cgpu.scan(path), 10, 0)[1],
        }
        report("its svd, k = 10", calls)
        print("peak allocation:", {name: f"{peak_megabytes(call)} MB" for name, call in calls.items()})


def svmlight():
    X = counts(np.float64)
    X.data /= 7
    with tempfile.TemporaryDirectory() as folder:
        dump_svmlight_file(X, np.arange(X.shape[0]) % 2, path := str(Path(folder, "X.svm")), zero_based=False)
        calls = {"load": lambda: cgpu.load(path).shape, "scikit-learn": lambda: load_svmlight_file(path)[0].shape}
        report(f"svmlight, {X.nnz} entries", calls)


if __name__ == "__main__":
    on_the_kernels()
    logging.getLogger("cgpu").setLevel("ERROR")
    run_chosen([csv, matrix_market, svmlight])
