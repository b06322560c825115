"""Exact recovery, and scree plots under noise"""

import math
import warnings

import numpy as np

from bench.synthetic import midpoints, separable
from cgpu.nmf import factorize, find_anchors

from .common import NAMES, panels, print_table

KINDS = ("gaussian", "countgauss")
NOISE = (0.01, 0.02, 0.03, 0.05, 0.08, 0.12, 0.22, 0.36, 0.6, 1)


def success_rates(k, sizes, seeds):
    """By kind, then by size."""
    hits = []
    for seed in seeds:
        X, anchors = separable(k, seed)
        hits.append([[set(find_anchors(X, k, "votes", kind, m, seed)) == anchors for m in sizes] for kind in KINDS])
    return np.mean(hits, axis=0)


def exact(run):
    ks, sizes = np.arange(5, 45, 20 if run.quick else 5), np.arange(10, 170, 15)
    grid = np.array([success_rates(int(k), sizes, run.seeds(30)) for k in ks])
    figure, both = panels(2, sharey=True)
    for number, axes in enumerate(both):
        mesh = axes.pcolormesh(ks, sizes, grid[:, number].T, cmap="Greys", vmin=0, vmax=1)
        axes.plot(ks, ks * np.log(ks), "C1", label="k ln k")
        axes.set(title=NAMES[KINDS[number]], xlabel="k")
    both[0].set_ylabel("m")
    both[0].legend()
    figure.colorbar(mesh, label="share of trials that find all anchors")
    run.save(figure, "recovery")
    rates = {k: success_rates(k, [math.ceil(k * math.log(k))], run.seeds(300))[:, 0] for k in (10, 20, 40)}
    print_table(
        ["k, with m = k ln k", *(NAMES[kind] for kind in KINDS)],
        [[k, *(f"{r:.0%}" for r in row)] for k, row in rates.items()],
    )


def noisy(run):
    warnings.filterwarnings("ignore", "the votes show no clear drop")  # which the table shows
    figure, both = panels(2, sharey=True)
    rows = []
    for axes, kind in zip(both, KINDS, strict=True):
        screes, found = [], []
        for noise in NOISE:
            # A shift moves every column alike, and keeps the noisiest data acceptable to an NMF.
            data = [(X + 2 * noise, anchors) for X, anchors in (midpoints(noise, seed) for seed in run.seeds(21))]
            fits = [factorize(X, None, "votes", kind, seed=seed) for seed, (X, _) in enumerate(data)]
            screes.append(np.mean([np.sort(fit.votes)[::-1][:60] / fit.votes.max() for fit in fits], axis=0))
            found.append(
                f"{np.mean([set(fit.anchors) == anchors for fit, (_, anchors) in zip(fits, data, strict=True)]):.0%}"
            )
        image = axes.imshow(screes, cmap="Greys", aspect="auto", vmin=0, extent=(0.5, 60.5, len(NOISE) - 0.5, -0.5))
        axes.set_yticks(range(len(NOISE)), NOISE)
        axes.set(title=NAMES[kind], xlabel="columns, most voted first")
        rows.append([NAMES[kind], *found])
    both[0].set_ylabel("noise")
    figure.colorbar(image, label="votes, relative to the most")
    run.save(figure, "scree")
    print("\nTrials in which exactly the 20 anchors are found, k not given:\n")
    print_table(["noise", *NOISE], rows)


def main(run):
    exact(run)
    noisy(run)
