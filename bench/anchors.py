"""The figures of separable NMF: python -m bench anchors [--large]. Real data comes from the folder CGPU_DATA."""

import os
import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from scipy.optimize import linear_sum_assignment

import cgpu
from bench import on_the_kernels
from bench.synthetic import separable
from bench.timing import median_seconds, timed
from cgpu.nmf import factorize, find_anchors

SEEDS = range(11)


def shuffled(X, seed):
    return X[:, np.random.default_rng(seed).permutation(X.shape[1])]


def mean_angle(W, reference):
    """In degrees, between each reference spectrum (a row) and the factor matched to it."""
    cosines = (reference / np.linalg.norm(reference, axis=1, keepdims=True)) @ (W / np.linalg.norm(W, axis=0))
    angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
    return angles[linear_sum_assignment(angles)].mean()


def flow_cytometry(data):
    A = cgpu.load(data / "FC_40k.txt", name_columns=1)
    return cgpu.Kronecker(A, A)


def median_error(X, k, selection="auto", seeds=SEEDS):
    return np.median([factorize(shuffled(X, seed), k, selection, seed=seed).relative_error for seed in seeds])


def median_angle(data, scene, selection, seeds=SEEDS):
    content = scipy.io.loadmat(data / f"{scene}.mat")
    fits = (factorize(shuffled(content["Y"], seed), len(content["GT"]), selection, seed=seed) for seed in seeds)
    return np.median([mean_angle(fit.W, content["GT"]) for fit in fits])


def real_data(data):
    hedenfalk, flow = cgpu.load(data / "hedenfalk_3226x22.csv"), flow_cytometry(data)
    print("| | auto | votes | spa | xray | smooth |\n|---|---|---|---|---|---|")
    selections = ["auto", "votes", "spa", "xray"]
    for name, X, k in (
        ("Hedenfalk", hedenfalk, 6),
        ("Hedenfalk", hedenfalk, 12),
        ("flow cytometry", flow, 16),
    ):
        print(f"| {name}, k = {k}: error |", *(f"{median_error(X, k, s):.4f} |" for s in selections), "|")
    for scene in ("Samson", "Jasper"):
        print(
            f"| {scene}: angle |",
            *(f"{median_angle(data, scene, s):.1f}° |" for s in [*selections, "smooth"]),
        )
    swimmer = scipy.io.loadmat(data / "Swimmer.mat")["X"].T
    fits = [factorize(shuffled(swimmer, seed), seed=seed) for seed in SEEDS]
    print(
        "Swimmer: anchors",
        {len(fit.anchors) for fit in fits},
        "worst error",
        max(fit.relative_error for fit in fits),
    )
    seconds = np.median([timed(partial(factorize, flow, 16, seed=seed))[1] for seed in SEEDS])
    tracemalloc.start()
    factorize(flow, 16, seed=0)
    print(f"flow cytometry: {seconds:.2f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB allocated")
    tracemalloc.stop()


def large():
    from sklearn.decomposition import NMF

    X, anchors = separable(10, 0, (10512, 23742), np.float32)
    ours = {function: median_seconds(partial(function, X, 10, seed=1), 11) for function in (find_anchors, factorize)}
    error = np.median([factorize(X, 10, seed=seed).relative_error for seed in SEEDS])
    print(
        f"anchors {ours[find_anchors]:.2f} s, factorisation {ours[factorize]:.2f} s, error {error:.2g}",
        flush=True,
    )
    for compression in (None, "qr"):
        found, seconds = timed(partial(find_anchors, X, 10, compression=compression, seed=1))
        print(
            f"{compression}: {seconds:.1f} s, {seconds / ours[find_anchors]:.1f}x; right: {set(found) == anchors}",
            flush=True,
        )
    peer, seconds = timed(partial(NMF(10, max_iter=200, tol=0, random_state=0).fit, X))
    error = peer.reconstruction_err_ / np.sqrt(np.einsum("ij,ij->", X, X, dtype=float))
    print(f"scikit-learn's NMF: {seconds:.1f} s, {seconds / ours[factorize]:.0f}x, error {error:.2g}")


if __name__ == "__main__":
    on_the_kernels()
    warnings.simplefilter("ignore")
    large() if "--large" in sys.argv else real_data(Path(os.environ["CGPU_DATA"]))
