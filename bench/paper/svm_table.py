"""Table 1: linear SVMs after each projection, on stand-ins for TechTC-300"""

import itertools
from dataclasses import astuple

import numpy as np
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize

from cgpu._svm.comparison import cross_validate

from .common import NAMES, print_table

NEEDS_DATA = True
C, LEAST_PER_CLASS, MOST_PER_CLASS = 500, 50, 140  # TechTC's tasks have 150 to 280 documents


def weighted(counts):
    """ln(1 + count), in rows of unit length."""
    return normalize(sp.csr_array(counts, dtype=float).log1p())


def class_pairs(path):
    X, y = load_svmlight_file(path)
    members = [np.flatnonzero(y == label)[:MOST_PER_CLASS] for label in np.unique(y)]
    pairs = itertools.combinations([rows for rows in members if len(rows) >= LEAST_PER_CLASS], 2)
    return [(weighted(X[rows]), y[rows]) for rows in map(np.concatenate, pairs)]


def main(run):
    pcmac = scipy.io.loadmat(run.data / "PCMAC.mat")
    collections = {name: class_pairs(run.data / f"{name}.svm") for name in ("k1b", "tr11")}
    collections["PCMAC"] = [(weighted(pcmac["X"]), pcmac["Y"].ravel())]
    sizes, folds = ((128,), 2) if run.quick else ((128, 256, 512), 10)
    for name, tasks in collections.items():
        tasks, seeds = (tasks[:1], [0]) if run.quick else (tasks, range(3))
        rows = []
        for m, kind in [(0, None), *itertools.product(sizes, ("countsketch", "countgauss", "gaussian"))]:
            outcomes = [astuple(cross_validate(X, y, kind, m, C, folds, seed)) for X, y in tasks for seed in seeds]
            error, margin, projection, total = np.mean(outcomes, axis=0)
            rows.append(
                [
                    NAMES.get(kind, "full"),
                    m or "",
                    f"{error:.2%}",
                    f"{1e3 * projection:.1f}",
                    f"{1e3 * total:.0f}",
                    f"{margin:.3f}",
                ]
            )
        print_table(
            [
                f"{name}, {len(tasks)} task{'s' * (len(tasks) > 1)}",
                "m",
                "error",
                "projection, ms",
                "total, ms",
                "margin",
            ],
            rows,
        )
        print()
