"""Each check rejects a true generator with probability ALPHA, and is shown to reject a planted fault.

With about 300 checks, an ideal generator would fail this file for one choice of seeds in 3000.
"""

import numpy as np
import pytest
from scipy import stats

import cgpu
from cgpu._base.generator import Hashing

ALPHA = 1e-6
COUNT = 200_000


def uniform(cells, size):
    """Two-sided: counts that are too even are no more random than counts that are too uneven."""
    return ALPHA / 2 < stats.chisquare(np.bincount(cells, minlength=size)).pvalue < 1 - ALPHA / 2


def independent(first, second, size):
    return uniform(first * size + second, size * size)


def cells(seed, indices, buckets=16):
    """Bucket and sign as one number below 2 * buckets."""
    rows, signs = Hashing(seed, buckets).entries(indices)
    return 2 * rows + (signs < 0)


def normal(sample):
    edges = stats.norm.ppf(np.arange(1, 1000) / 1000)
    return uniform(np.searchsorted(edges, sample), 1000)


def normal_tails(sample):
    counts = [(int((side * sample > z).sum()), stats.norm.sf(z)) for z in (3, 3.5, 4, 4.5, 5) for side in (1, -1)]
    return all(stats.binomtest(count, sample.size, p).pvalue > ALPHA for count, p in counts)


def quantiles(sample):
    return np.minimum((32 * stats.norm.cdf(sample.ravel())).astype(int), 31)


@pytest.mark.parametrize("buckets", [2, 7, 1280, 4096])
@pytest.mark.parametrize("seed", [0, 1, 2**63])
def test_buckets_are_uniform_and_signs_fair(seed, buckets):
    both = cells(seed, np.arange(COUNT), buckets)
    assert uniform(both, 2 * buckets)
    assert stats.binomtest(int((both % 2).sum()), COUNT).pvalue > ALPHA


def test_huge_bucket_counts_are_uniform_in_high_and_low_digits():
    rows, _ = Hashing(0, 10**12).entries(np.arange(COUNT))
    assert independent(rows // 10**11, rows % 10, 10)


@pytest.mark.parametrize("stride", [1, 2, 3, 256, 1280, 10**6, 2**16, 2**31, 2**32, 2**40, 2**43])
@pytest.mark.parametrize("seed", [0, 12345])
def test_strided_indices_are_independent(seed, stride):
    both = cells(seed, np.arange(2 * COUNT) * stride)
    assert independent(both[::2], both[1::2], 32)


def test_indices_one_bit_apart_are_independent():
    for bit in range(18, 62):
        assert independent(cells(0, np.arange(COUNT)), cells(0, np.arange(COUNT) + 2**bit), 32), bit


@pytest.mark.parametrize("seeds", [(0, 1), (1, 2), (41, 42), (0, 2**32), (0, 2**63), (0, 0x9E3779B97F4A7C15)])
@pytest.mark.parametrize("shift", [-1, 0, 1])
def test_neighbouring_seeds_are_unrelated(seeds, shift):
    indices = np.arange(1, COUNT)
    assert independent(cells(seeds[0], indices), cells(seeds[1], indices + shift), 32)
    first, second = (cgpu.Gaussian(100, 2002, seed, normalize=False).toarray() for seed in seeds)
    assert independent(quantiles(first[:, 1:-1]), quantiles(second[:, 1 + shift : 2001 + shift]), 32)


def test_one_index_is_uniform_over_consecutive_seeds():
    assert uniform(np.concatenate([cells(seed, np.array([0])) for seed in range(4000)]), 32)


def test_g_is_normal_tails_included():
    sample = cgpu.Gaussian(1000, 20_000, seed=0, normalize=False).toarray().ravel("K")
    assert normal(sample[: 4 * 10**6])
    assert normal_tails(sample)


def test_entries_of_g_are_independent_of_each_other_and_of_s():
    G = cgpu.Gaussian(64, 20_000, seed=3, normalize=False).toarray()
    for first, second in [(G[::2], G[1::2]), (G[1:-1:2], G[2::2]), (G[:32], G[32:]), (G[:, ::2], G[:, 1::2])]:
        assert independent(quantiles(first), quantiles(second), 32)
    assert independent(quantiles(G[0]), cells(3, np.arange(20_000)), 32)


@pytest.mark.parametrize("kind", [cgpu.CountGauss, cgpu.CountSketch, cgpu.Gaussian])
def test_squared_norms_are_unbiased(kind):
    x = np.full(100, 0.1)
    norms = np.array([np.sum(kind(16, 100, seed=seed).apply(x, backend="numpy") ** 2) for seed in range(1500)])
    assert stats.ttest_1samp(norms, 1).pvalue > ALPHA
    assert stats.ttest_1samp(1.1 * norms, 1).pvalue < ALPHA


def test_the_checks_reject_wrong_distributions(rng):
    indices = np.arange(COUNT)
    assert not uniform(indices % 32, 32)
    assert not uniform(rng.integers(0, 256, COUNT) % 30, 30)
    multiplicative = ((indices * 2654435761) % 2**32) >> 27
    assert not independent(multiplicative[::2], multiplicative[1::2], 32)
    assert not normal(1.02 * rng.standard_normal(4 * 10**6))
    assert not normal_tails(rng.standard_normal(2 * 10**7, np.float32).clip(-4.4, 4.4))
