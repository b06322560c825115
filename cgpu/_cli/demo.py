"""Sketch a large random sparse matrix, beside a true Gaussian projection."""

from __future__ import annotations

import argparse
import time

import numpy as np
import scipy.sparse as sp

from cgpu._base.arguments import check_count, resolve_seed
from cgpu._base.matrix import spans
from cgpu._base.memory import require_memory
from cgpu._operators import CountGauss, Gaussian
from cgpu._passes.dense.blocks import column_dots

from .common import add_run_flags

_COLUMNS, _PER_ROW = 256, 10
_BLOCK_ROWS = 4096  # of X, whose product with all probes stays in cache

EXAMPLE = "cgpu demo --rows 200000 -m 128"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=int, default=1_000_000, help="rows of the matrix (default: %(default)s)")
    parser.add_argument("-m", type=int, default=256, help="rows of the sketch (default: %(default)s)")
    add_run_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    n, m = check_count("--rows", arguments.rows), check_count("m", arguments.m)
    seed = resolve_seed(arguments.seed)
    require_memory((n, 2 * _PER_ROW), np.dtype(float), "the demo's matrix", "use fewer --rows")
    rng = np.random.default_rng(seed)
    columns = rng.integers(0, _COLUMNS, n * _PER_ROW)
    X = sp.csr_array((rng.standard_normal(len(columns)), columns, np.arange(n + 1) * _PER_ROW), shape=(n, _COLUMNS))
    print(f"X: {n:,} x {_COLUMNS}, {X.nnz:,} nonzeros, reduced to {m} rows; seed {seed}", flush=True)
    probes = rng.standard_normal((_COLUMNS, 64))
    blocks = (X[top:bottom] @ probes for top, bottom in spans(n, _BLOCK_ROWS))
    lengths = np.sqrt(sum(column_dots(block, block) for block in blocks))

    seconds = {}
    print(f"{'':14}{'time':>10}   mean error in |Xv| over {len(lengths)} random v")
    for name, kind in (("CountGauss", CountGauss), ("true Gaussian", Gaussian)):
        kind(m, n, seed=seed).apply(X, backend=arguments.backend)  # compiles, the first time
        start = time.perf_counter()
        sketched = kind(m, n, seed=seed).apply(X, backend=arguments.backend)
        seconds[name] = time.perf_counter() - start
        error = np.abs(np.linalg.norm(sketched @ probes, axis=0) / lengths - 1).mean()
        print(f"{name:14}{1000 * seconds[name]:7.1f} ms   {error:.1%}", flush=True)
    print(f"CountGauss ran at {seconds['true Gaussian'] / seconds['CountGauss']:.1f}x the speed of the Gaussian.")
