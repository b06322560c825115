"""Broken distances and times of the operators in docs/guarantees.md: python -m bench collisions."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy import stats
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.random_projection import GaussianRandomProjection, johnson_lindenstrauss_min_dim

from bench.timing import median_seconds
from cgpu.estimators import CountGaussProjection

OPERATORS = {
    "nonzeros=1": partial(CountGaussProjection, nonzeros=1),
    "nonzeros=16": partial(CountGaussProjection, nonzeros=16),
    "nonzeros=32": partial(CountGaussProjection, nonzeros=32),
    "the default under auto": CountGaussProjection,
    "kind=gaussian": partial(CountGaussProjection, kind="gaussian"),
    "scikit-learn": GaussianRandomProjection,
}


def texts(count, words, vocabulary, seed=0):
    """Rows of `words` distinct ones each. Rows of one word are all different."""
    rng = np.random.default_rng(seed)
    columns = rng.choice(vocabulary, (count, words), replace=count * words > vocabulary)
    X = sp.csr_array((np.ones(columns.size), columns.ravel(), np.arange(count + 1) * words), (count, vocabulary))
    X.sum_duplicates()
    return X


def broken_pairs(make, X, eps, seeds):
    """How many squared distances leave 1 ± eps, over all the seeds."""
    pairs = np.triu_indices(X.shape[0], 1)
    before, count = euclidean_distances(X, squared=True)[pairs], 0
    for seed in seeds:
        after = euclidean_distances(make(eps=eps, random_state=seed).fit_transform(X), squared=True)[pairs]
        count += int((np.abs(after - before) > eps * before).sum())
    return count


def expected_of_a_gaussian(samples, eps):
    """The mean of `broken_pairs` for one seed: each ratio is a chi-square over its degrees of freedom."""
    m = johnson_lindenstrauss_min_dim(samples, eps=eps)
    return math.comb(samples, 2) * (stats.chi2.sf(m * (1 + eps), m) + stats.chi2.cdf(m * (1 - eps), m))


def main():
    short = [texts(1000, words, 10_000) for words in (1, 3)]
    timed = [texts(20_000, 100, 50_000).astype("f4"), np.random.default_rng(0).random((2000, 50_000), "f4")]
    print(f"a Gaussian is expected to break {20 * expected_of_a_gaussian(1000, 0.3):.2f} pairs in 20 seeds")
    print("| operator | one-hot | three words | sparse | dense |")
    for name, make in OPERATORS.items():
        counts = [broken_pairs(make, X, 0.3, range(20)) for X in short]
        seconds = [median_seconds(partial(make(eps=0.3, random_state=0).fit_transform, X), 5) for X in timed]
        print(
            f"| {name} |",
            *(f"{count} |" for count in counts),
            *(f"{each:.2f} s |" for each in seconds),
            flush=True,
        )


if __name__ == "__main__":
    main()
