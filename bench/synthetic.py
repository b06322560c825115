"""The paper's synthetic matrices, with their anchors shuffled. Each comes with its anchors' positions."""

import itertools

import numpy as np


def _shuffled(rng, U, V, noise=0.0):
    order = rng.permutation(len(V))
    X = U @ V[order].T
    if noise:
        X += noise * rng.standard_normal(X.shape, X.dtype)
    return X, set(np.flatnonzero(order < U.shape[1]).tolist())


def separable(k, seed, shape=(1000, 500), dtype=np.float64, noise=0.0):
    """Uniform anchors, and mixtures of them whose weights have unit l1 norm."""
    rng = np.random.default_rng(seed)
    V = np.vstack([np.eye(k, dtype=dtype), rng.random((shape[1] - k, k), dtype)])
    return _shuffled(rng, rng.random((shape[0], k), dtype), V / V.sum(axis=1, keepdims=True), noise)


def midpoints(noise, seed, k=20, rows=1000):
    """Uniform anchors, the midpoint of every pair of them, and Gaussian noise."""
    rng, identity = np.random.default_rng(seed), np.eye(k)
    V = np.vstack([identity, [(a + b) / 2 for a, b in itertools.combinations(identity, 2)]])
    return _shuffled(rng, rng.random((rows, k)), V, noise)
