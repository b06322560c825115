"""NMF on real data: Hedenfalk, flow cytometry, and a stand-in for the climate matrix"""

from functools import partial

import numpy as np

import cgpu
from bench.anchors import flow_cytometry, shuffled
from bench.timing import timed
from cgpu.nmf import factorize

from .common import NAMES, panels, print_table

NEEDS_DATA = True
KINDS = ("gaussian", "countgauss")


def hedenfalk(run, axes):
    X, ks = cgpu.load(run.data / "hedenfalk_3226x22.csv"), range(2, 22, 8 if run.quick else 2)
    rows = []
    for kind, selection in [*((kind, "votes") for kind in KINDS), ("countgauss", "auto")]:
        errors = [
            np.median([factorize(shuffled(X, s), k, selection, kind, seed=s).relative_error for s in run.seeds(11)])
            for k in ks
        ]
        rows.append([f"{NAMES[kind]}, {selection}", *(f"{error:.3f}" for error in errors)])
        axes.semilogy(ks, errors, "o-", label=rows[-1][0])
    axes.set(title="Hedenfalk", xlabel="anchors", ylabel="relative error", xticks=ks)
    axes.legend()
    print_table(["Hedenfalk, k", *ks], rows)


def flow(run, axes):
    result = factorize(flow_cytometry(run.data), 16, "votes", seed=0)
    axes.imshow(result.H[np.argsort(result.anchors)], cmap="Blues", aspect="auto")
    axes.set(title="Flow cytometry: H for k = 16", xlabel="column of A ⊗ A", ylabel="anchor, in order")


def climate_stand_in(run):
    """Days on the paper's grid: interpolated monthly means in kelvin, with 1 K of noise."""
    months = np.load(run.data / "air_12x10512.npy").T + np.float32(273.15)
    days = 200 if run.quick else 3650
    phase = np.arange(days) * 12 / 365 % 12
    weights = (1 - np.abs((phase - np.arange(12)[:, None] + 6) % 12 - 6)).clip(0).astype(np.float32)
    return months @ weights + np.random.default_rng(0).standard_normal((len(months), days), np.float32)


def climate(run):
    X, rows = climate_stand_in(run), []
    for compression in ("countgauss", "power", "qr"):
        factorize(X[:, :300], 10, "spa", compression, seed=0)
        runs = [timed(partial(factorize, X, 10, "spa", compression, seed=seed)) for seed in run.seeds(5)]
        seconds, error = np.median([(seconds, result.relative_error) for result, seconds in runs], axis=0)
        rows.append([NAMES[compression], f"{seconds:.2f} s", f"{error:.4f}"])
    print()
    print_table([f"climate stand-in, {X.shape[0]} x {X.shape[1]}, SPA, k = 10", "time", "error"], rows)


def main(run):
    figure, (left, right) = panels(2)
    hedenfalk(run, left)
    flow(run, right)
    run.save(figure, "real_nmf")
    climate(run)
