"""Theorem 1: the distance from Gaussian against B"""

import numpy as np

import cgpu

from .common import panels, print_table

M, N, D = 16, 4000, 8


def main(run):
    inputs = {"spread out": np.random.default_rng(0).standard_normal((N, D)), "coherent": np.eye(N, D)}
    sizes = [5 * M * 4**power for power in range(8)]
    bound = [cgpu.tv_bound(M, D, buckets) for buckets in sizes]
    figure, both = panels(2, sharey=True)
    columns = []
    for axes, (name, X) in zip(both, inputs.items(), strict=True):
        draws = [[cgpu.certify(cgpu.CountGauss(M, N, B, seed), X) for seed in run.seeds(400)] for B in sizes]
        lower, upper = np.mean([[(c.tv_lower, c.tv_upper) for c in row] for row in draws], axis=1).T
        columns.append(
            [
                f"{low:.2g} to {high:.2g}" if high > 1e-9 else "no collision"
                for low, high in zip(lower, upper, strict=True)
            ]
        )
        axes.loglog(sizes, bound, "k--", label="tv_bound")
        for values, label in ((upper, "mean tv_upper"), (lower, "mean tv_lower")):
            axes.loglog(sizes, np.where(values > 1e-9, values, np.nan), "o-", label=label)
        axes.set(title=name, xlabel="B")
    both[0].set_ylabel("total variation distance")
    both[0].legend()
    print_table(["B", "bound", *inputs], zip(sizes, (f"{value:.2g}" for value in bound), *columns, strict=True))
    run.save(figure, "theorem")
