"""The lower-bound lemma: its matrix and its distinguisher"""

import math

import numpy as np

import cgpu

from .common import panels, print_table

M, D = 1024, 12


def hard_matrix(buckets):
    """Orthonormal columns on disjoint runs of L rows: short enough that about one pair of rows collides."""
    length = math.ceil(math.sqrt(buckets) / D)
    return np.kron(np.eye(D), np.full((length, 1), length**-0.5))


def statistic(T, U):
    """The largest departure of a squared norm of T U (e_i + e_j) from its mean 2m."""
    Z = T @ U
    i, j = np.triu_indices(D, 1)
    return np.abs(np.square(Z[:, i] + Z[:, j]).sum(axis=0) - 2 * M).max()


def main(run):
    seeds = run.seeds(400)
    # The lemma's constants are asymptotic. This threshold lets a true Gaussian through 19 times in 20.
    null = [statistic(cgpu.Gaussian(M, D, 10**6 + seed, normalize=False), np.eye(D)) for seed in run.seeds(2000)]
    threshold = np.quantile(null, 0.95)
    sizes, rates = [D * D * 4**power for power in range(7)], {"CountGauss": [], "Gaussian": []}
    for buckets in sizes:
        U = hard_matrix(buckets)
        rates["CountGauss"].append(
            np.mean([statistic(cgpu.CountGauss(M, len(U), buckets, s, False), U) > threshold for s in seeds])
        )
        rates["Gaussian"].append(np.mean([statistic(cgpu.Gaussian(M, len(U), s, False), U) > threshold for s in seeds]))
    print_table(["B", *sizes], [[name, *(f"{rate:.0%}" for rate in values)] for name, values in rates.items()])
    figure, axes = panels(1)
    for name, values in rates.items():
        axes.semilogx(sizes, values, "o-", label=name)
    axes.axvline(M * D * D / math.log(D), color="k", linestyle="--", label="m d² / ln d")
    axes.set(xlabel="B", ylabel="share flagged as not Gaussian", ylim=(0, None))
    axes.legend()
    run.save(figure, "lower_bound")
