"""Whether two features that share a bucket could change a value of the RBF kernel by much.

The kernel sees the difference of two samples. A collision matters if that difference lies in only a few features.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cgpu._base.matrix import Sparse, to_host
from cgpu._passes import Home
from cgpu._passes.rows import canonical
from cgpu._passes.sampling import chosen_rows
from cgpu._passes.statistics import effective_nonzeros

_FEWEST_IN_A_SAMPLE = 4  # with fewer, one collision moves its kernel values by over a tenth
_FEWEST_IN_A_DIFFERENCE = 6.5
_LARGEST_CHANGE = 0.1
_RARE = 0.005  # the fraction of the samples that may be at risk all the same
_RUNS, _RUN_LENGTH = 16, 12  # of the samples that are compared in pairs; neighbours are often alike
_MOST_COMPARED = 2**20  # entries


def _some_samples(X: Home) -> sp.csr_array | np.ndarray:
    """Return some samples in float64, less what most of them share.

    That changes no difference, and saves their digits.
    """
    n, d = X.shape
    length = _RUN_LENGTH if X.sparse else min(_RUN_LENGTH, max(2, _MOST_COMPARED // (_RUNS * d)))
    rows = np.unique(np.minimum(np.arange(_RUNS)[:, None] * n // _RUNS + np.arange(length), n - 1))
    matrix = canonical(chosen_rows(X, rows).matrix.map_arrays(to_host))
    if not isinstance(matrix, Sparse):
        return (values := matrix.values.astype(np.float64)) - np.median(values[:: max(1, length // 2)], axis=0)
    _, columns, counts = np.unique(matrix.columns, return_inverse=True, return_counts=True)
    samples = sp.csr_array((matrix.values.astype(np.float64), columns, matrix.rows), (len(rows), len(counts)))
    shared = samples[:, np.flatnonzero(2 * counts > len(rows))].toarray()
    return sp.hstack(
        [samples[:, np.flatnonzero(2 * counts <= len(rows))], sp.csr_array(shared - np.median(shared, axis=0))], "csr"
    )


def _share_with_a_close_difference(X: Home, gamma: float) -> float:
    samples = _some_samples(X) * np.sqrt(gamma)
    squares = samples * samples

    def products(first: sp.csr_array | np.ndarray, second: sp.csr_array | np.ndarray) -> np.ndarray:
        return product.toarray() if sp.issparse(product := first @ second.T) else product

    first, second, mixed = products(samples, samples), products(squares, squares), products(squares * samples, samples)
    distances = np.maximum(np.diagonal(first) + np.diagonal(first)[:, None] - 2 * first, 0)
    fourths = np.maximum(np.diagonal(second) + np.diagonal(second)[:, None] + 6 * second - 4 * (mixed + mixed.T), 0)
    # A collision changes a squared distance by twice the product of the two features' differences.
    worst = np.sqrt(2 * np.minimum(fourths, np.maximum(distances**2 - fourths, 0)))
    changes = np.exp(-np.maximum(distances - worst, 0)) - np.exp(-distances)
    return float(((distances**2 < _FEWEST_IN_A_DIFFERENCE * fourths) & (changes > _LARGEST_CHANGE)).any(axis=1).mean())


def collisions_matter(X: Home, gamma: float) -> bool:
    """Tell whether shared buckets would distort the kernel.

    All samples are judged by their own entries, and some by their differences from each other.
    """
    counts = effective_nonzeros(X)
    if (counts := counts[counts > 0]).size and np.quantile(counts, _RARE) < _FEWEST_IN_A_SAMPLE:
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        return _share_with_a_close_difference(X, gamma) > 4 * _RARE
