"""Inputs of about 10⁸ nonzeros. They take a minute to draw, so each is kept in a folder of the temporary directory."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from sklearn.decomposition import NMF

from bench import cases

FOLDER = Path(tempfile.gettempdir()) / "cgpu-bench"
COMPILED = str(FOLDER)
"""The compile cache of the processes that the benchmarks start."""
_PROGRAMMES, _TABLE_SIZE, _ROWS_AT_ONCE = 12, 2**20, 5000


def _kept(name, make):
    """A tuple of arrays, which `make` gives the first time."""
    if not (path := FOLDER / f"{name}.npz").exists():
        FOLDER.mkdir(exist_ok=True)
        np.savez(draft := path.with_suffix(".draft.npz"), *make())
        draft.replace(path)
    with np.load(path) as stored:
        return tuple(stored.values())


def _model_of_cells():
    """The Poisson rates of `pbmc_facs` as scikit-learn's NMF fits them: counts by programme, and genes' shares."""

    def fit():
        model = NMF(_PROGRAMMES, beta_loss="kullback-leibler", solver="mu", random_state=0)
        W, sizes = model.fit_transform(cases.counts_of("pbmc_facs")[0]), model.components_.sum(axis=1)
        return W * sizes, model.components_ / sizes[:, None]

    return _kept("model of cells", fit)


def _drawn(expected, shares, rng):
    """Poisson counts with the rates `expected @ shares`. Each count takes its column from its programme's quantiles."""
    quantiles = (np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE
    tables = np.array([np.searchsorted(np.cumsum(each) / each.sum(), quantiles) for each in shares], np.int32)
    for top in range(0, len(expected), _ROWS_AT_ONCE):
        counts = rng.poisson(expected[top : top + _ROWS_AT_ONCE])
        programmes = np.repeat(np.tile(np.arange(len(shares)), len(counts)), counts.ravel())
        columns = tables[programmes, rng.integers(_TABLE_SIZE, size=len(programmes))]
        pointers = np.append(0, np.cumsum(counts.sum(axis=1))).astype(np.int32)
        block = sp.csr_array((np.ones(len(columns), np.float32), columns, pointers), (len(counts), shares.shape[1]))
        block.sum_duplicates()
        yield block


def cell_blocks(count):
    """New cells from the model, as blocks of float32 counts; and each cell's main programme."""
    (expected, shares), rng = _model_of_cells(), np.random.default_rng(0)
    expected = expected[rng.integers(len(expected), size=count)] * rng.lognormal(0, 0.2, (count, _PROGRAMMES))
    return _drawn(expected, shares, rng), expected.argmax(axis=1)


def _kept_matrix(name, make):
    def arrays():
        blocks, labels = make()
        X = sp.vstack(list(blocks), "csr")
        return X.data, X.indices, X.indptr, np.array(X.shape), labels

    values, columns, pointers, shape, labels = _kept(name, arrays)
    return sp.csr_array((values.astype(float), columns, pointers), tuple(shape)), labels


def cells(count):
    """Counts in float64, and labels."""
    return _kept_matrix(f"{count} cells", lambda: cell_blocks(count))


def hashed_text(documents, columns=2**21, words=500_000, topics=30):
    """Documents that mix a few topics, whose words follow Zipf's law and are hashed; and labels of two classes."""

    def make():
        rng, zipf = np.random.default_rng(0), 1 / np.arange(10, words + 10) ** 1.1
        hashes, rates = rng.integers(columns, size=words), zipf * rng.lognormal(0, 1.5, (topics, words))
        shares = np.array([np.bincount(hashes, each, columns) for each in rates])
        mixtures = rng.dirichlet(np.full(topics, 0.05), documents)
        labels = (mixtures.argmax(axis=1) % 2 == 0) ^ (rng.random(documents) < 0.1)
        return _drawn(mixtures * rng.lognormal(5.3, 0.5, (documents, 1)), shares, rng), labels

    return _kept_matrix(f"{documents} documents in {columns} columns", make)
