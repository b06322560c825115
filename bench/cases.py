"""The inputs of the benchmark table. Real data comes from the folder CGPU_DATA."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import cgpu


@dataclass
class Case:
    X: Any
    m: int
    axis: int = 0
    buckets: int | None = None
    reused: bool = False
    """Whether one operator serves every call. If not, each call has a new seed."""

    @property
    def n(self):
        return self.X.shape[self.axis]


def random_csr(lengths, d, dtype=np.float64):
    """Row i has lengths[i] entries, in sorted, uniformly random columns."""
    rng = np.random.default_rng(0)
    pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    columns = rng.integers(0, d, pointers[-1], np.int32)
    X = sp.csr_array((rng.standard_normal(len(columns), dtype), columns, pointers), shape=(len(lengths), d))
    X.sort_indices()
    return X


def random_text(documents, words, mean_length, dtype=np.float64):
    """Log-normal lengths, and words by Zipf's law, in a shuffled vocabulary. Repeated words count once."""
    rng = np.random.default_rng(0)
    lengths = np.ceil(rng.lognormal(np.log(mean_length) - 0.32, 0.8, documents)).astype(int)
    ranks = (words ** rng.random(lengths.sum())).astype(np.int32) - 1
    places = np.repeat(np.arange(documents, dtype=np.int32), lengths), rng.permutation(np.int32(words))[ranks]
    X = sp.csr_array((np.ones(len(ranks), dtype), places), shape=(documents, words))
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


def _poisson(rows):
    return random_csr(np.random.default_rng(0).poisson(10, rows), 256)


def _dense(rows, columns=128, dtype=np.float64):
    return np.random.default_rng(0).standard_normal((max(1, int(rows)), columns), dtype)


def data_folder():
    return Path(os.environ["CGPU_DATA"])


def counts_of(name):
    """A public data set's counts, or for reuters its weights; and the samples' labels, if it has any."""
    from sklearn.datasets import load_svmlight_file

    if name == "classic3":
        stored = scipy.io.loadmat(data_folder() / "classic3.mat")
        counts, labels = stored["A"], stored["labels"].ravel()
    elif name == "synthetic":
        counts, labels = topical_text(25_000, 75_000, 190)
    elif name == "pbmc_facs":
        counts, labels = cgpu.load(data_folder() / "pbmc_facs.npz"), None
    else:
        counts, labels = load_svmlight_file(data_folder() / {"reuters": "reuters.trn.bz2"}.get(name, f"{name}.svm"))
    return sp.csr_array(counts, dtype=float), labels


def tf_idf(counts):
    """Rows of unit length, with the 32-bit indices that LIBLINEAR needs."""
    from sklearn.feature_extraction.text import TfidfTransformer

    X = sp.csr_array(TfidfTransformer().fit_transform(counts))
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


def as_features(name, counts):
    """TF-IDF, or for cells the log-normalised counts."""
    if name != "pbmc_facs":
        return tf_idf(counts)
    return (counts * (1e4 / counts.sum(axis=1))[:, None]).tocsr().log1p()


def features_of(name):
    return as_features(name, counts_of(name)[0])


def corpus(name):
    """TF-IDF rows, and their labels."""
    counts, labels = counts_of(name)
    return tf_idf(counts), labels


def topical_text(documents, words, mean_length, topics=100):
    """`random_text`, where a third of a document's rarer words are moved to its topic's own. Two classes of topics."""
    rng, X = np.random.default_rng(1), random_text(documents, words, mean_length).tocoo()
    topic = (topics ** rng.random(documents)).astype(int)
    is_rare = np.bincount(X.col)[X.col] < documents // 5
    moved = np.where(is_rare & (rng.random(X.nnz) < 0.3), (X.col + 997 * topic[X.row]) % words, X.col)
    labels = (topic % 2 == 0) ^ (rng.random(documents) < 0.1)
    return sp.csr_array((X.data, (X.row, moved)), shape=X.shape), labels


def svm_objective(model, X, y, C=1.0, weights=1.0):
    """LinearSVC's objective, summed over the classes."""
    signs = np.where(np.asarray(y)[:, None] == model.classes_[-len(model.coef_) :], 1, -1)
    slack = np.maximum(0, 1 - signs * (X @ model.coef_.T + model.intercept_))
    return (np.square(model.coef_).sum() + np.square(model.intercept_).sum()) / 2 + C * (weights * slack**2).sum()


def decaying(rows, columns, power):
    """Dense, with singular values that fall like that power of their place, in random directions."""
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    return rng.standard_normal((rows, columns)) @ (turn * np.arange(1.0, columns + 1)[:, None] ** -power)


def _k1b(scale, dtype):
    counts = cgpu.load(data_folder() / "k1b.svm").astype(dtype)
    return sp.vstack([counts] * max(1, int(10 * scale)), "csr")


SYNTHETIC = {
    "A": lambda scale=1: Case(_poisson(int(2e6 * scale)), 256),
    "B": lambda scale=1: Case(_poisson(int(2e6 * scale)).tocsc(), 256),
    "C": lambda scale=1: Case(_dense(5e5 * scale), 128),
    "D": lambda scale=1: Case(np.asfortranarray(_dense(5e5 * scale)), 128),
    "E": lambda scale=1: Case(random_text(int(5e4 * scale), 2**20, 125, np.float32), 256, axis=1),
    "F": lambda scale=1: Case(random_text(int(250 * scale), 30_000, 230), 512, axis=1),
}
REAL = {
    "G": lambda scale=1: Case(_k1b(scale, np.float32), 256, axis=1),
    "H": lambda scale=1: Case(_k1b(scale, np.float64), 256, axis=1),
    "I": lambda scale=1: Case(_k1b(scale, np.float64), 64, axis=1),
}
SAMPLES = {
    "J": lambda scale=1: Case(_dense(8, int(11.7e6 * scale), np.float32), 2048, axis=1, reused=True),
    "K": lambda scale=1: Case(_dense(2e4 * scale, 12288, np.float32), 256, axis=1),
    "L": lambda scale=1: Case(_dense(1e5 * scale, 1536, np.float32), 256, axis=1),
    "M": lambda scale=1: Case(_dense(1, 768, np.float32), 64, axis=1, reused=True),
}
TABLE = SYNTHETIC | (REAL if os.environ.get("CGPU_DATA") else {}) | SAMPLES


def buffers(X):
    if not sp.issparse(X):
        return [X.ravel("K")]
    return [X.data, *(X.coords if X.format == "coo" else (X.indices, X.indptr))]
