"""The pentagon: a vertex that an SRHT never finds"""

import numpy as np
import scipy.linalg

import cgpu

from .common import panels, print_table

M, DIMENSION = 16, 64


def srht(X, seed):
    """The subsampled randomized Hadamard transform, P H D."""
    rng = np.random.default_rng(seed)
    rows = scipy.linalg.hadamard(DIMENSION)[rng.choice(DIMENSION, M, replace=False)]
    return rows * rng.choice([-1, 1], DIMENSION) @ X / np.sqrt(M)


def main(run):
    angles = np.pi / 2 + 2 * np.pi * np.arange(5) / 5  # the top vertex first
    X = np.zeros((DIMENSION, 5))
    X[:2] = np.cos(angles), np.sin(angles)
    methods = {"SRHT": srht, "CountGauss": lambda X, seed: cgpu.sketch(X, M, seed=seed)}
    figure, both = panels(2)
    rows = []
    for axes, (name, project) in zip(both, methods.items(), strict=True):
        sketches = np.array([project(X, seed) for seed in run.seeds(1000)])
        winners = np.hstack([sketches.argmax(axis=2), sketches.argmin(axis=2)])
        shares = np.bincount(winners.ravel(), minlength=5) / winners.size
        rows.append([name, f"{(winners == 0).any(axis=1).mean():.1%}", f"{shares[0]:.1%}"])
        axes.fill(*X[:2], color="0.9")
        axes.scatter(*X[:2], s=10 + 1500 * shares)
        for point, share in zip(X[:2].T, shares, strict=True):
            axes.annotate(f"{share:.0%}", 1.35 * point, ha="center", va="center")
        axes.set(title=f"{name}: share of the votes", aspect="equal", xlim=(-1.6, 1.6), ylim=(-1.3, 1.6))
        axes.axis("off")
    print_table(["", "trials that find the top vertex", "its share of the votes"], rows)
    run.save(figure, "pentagon")
