"""`log_normalize`, against its formula and scanpy."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import decomposition

import cgpu
from cgpu.estimators import PCA
from tests.optional import optional

da = optional("dask.array")
scanpy = optional("scanpy")

COUNTS = np.random.default_rng(0).poisson(np.outer(np.arange(70) % 7, np.linspace(0.1, 2, 25)))
EXPECTED = np.log1p(COUNTS * 300 / np.maximum(COUNTS.sum(axis=1, keepdims=True), 1))


def dense(X):
    return X.toarray() if sp.issparse(X) else np.asarray(X)


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csr_array, sp.csc_matrix, sp.coo_array])
@pytest.mark.parametrize("dtype", ["i4", "f4", "f8"])
def test_the_formula_along_either_axis(form, dtype):
    X = form(COUNTS.astype(dtype))
    for found in (cgpu.log_normalize(X, 300), cgpu.log_normalize(X.T, 300, axis=0).T):
        assert sp.issparse(found) == sp.issparse(X)
        np.testing.assert_allclose(dense(found), EXPECTED, 1e-6)
    np.testing.assert_array_equal(dense(X), COUNTS)


def test_repeated_entries_are_added_first():
    X = sp.csr_array(([1.0, 2, 1], [0, 0, 1], [0, 3]), (1, 2))
    np.testing.assert_allclose(cgpu.log_normalize(X, 8).toarray(), np.log1p([[6, 2]]))


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_it_equals_scanpys(form):
    cells = scanpy.AnnData(form(COUNTS[COUNTS.any(axis=1)].astype("f4")))
    found = cgpu.log_normalize(cells)
    scanpy.pp.normalize_total(cells, target_sum=1e4)
    scanpy.pp.log1p(cells)
    np.testing.assert_allclose(dense(found), dense(cells.X), 1e-6)


def test_a_file_and_a_dask_array_stay_lazy(tmp_path):
    np.save(tmp_path / "X.npy", COUNTS)
    np.save(tmp_path / "T.npy", COUNTS.T.copy())
    scanned = cgpu.log_normalize(cgpu.scan(tmp_path / "X.npy"), 300)
    by_columns = cgpu.log_normalize(cgpu.scan(tmp_path / "T.npy"), 300, axis=0).T
    chunked = cgpu.log_normalize(da.from_array(COUNTS, (30, 9)), 300)
    assert isinstance(chunked, da.Array) and len(pickle.dumps(scanned)) < COUNTS.nbytes / 4
    expected = decomposition.PCA(3).fit_transform(EXPECTED)
    for lazy in (scanned, pickle.loads(pickle.dumps(by_columns)), chunked):
        np.testing.assert_allclose(PCA(3).fit_transform(lazy), expected, atol=1e-8)


@pytest.mark.parametrize(("value", "cause"), [(-1, "negative"), (np.nan, "NaN at row 3, column 4")])
def test_what_is_not_a_count_is_refused(value, cause):
    X = COUNTS.astype(float)
    X[3, 4] = value
    with pytest.raises(ValueError, match=cause):
        cgpu.log_normalize(sp.csr_array(X))


def test_the_commands(cli, tmp_path):
    np.save(raw := tmp_path / "raw.npy", COUNTS)
    np.save(by_rows := tmp_path / "rows.npy", cgpu.log_normalize(COUNTS))
    np.save(by_columns := tmp_path / "columns.npy", cgpu.log_normalize(COUNTS, axis=0))
    for command, prepared in (("pca", by_rows), ("nmf", by_columns)):
        for name, words in (("a.npz", [raw, "--log-normalize"]), ("b.npz", [prepared])):
            assert cli(command, *words, "-k", 2, "--seed", 0, "-o", tmp_path / name)[0] == 0
        key = "scores" if command == "pca" else "H"
        np.testing.assert_allclose(np.load(tmp_path / "a.npz")[key], np.load(tmp_path / "b.npz")[key], atol=1e-8)
