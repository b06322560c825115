"""With no backend named, a small job goes to numpy, and the choice follows from the job alone."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from bench.cases import random_text
from cgpu._base import notes
from cgpu._base.cache import ENTRIES
from cgpu._inputs import as_matrix
from cgpu._passes import Effort, home_of
from cgpu.backends import _choice, _costs
from tests.helpers import run_python
from tests.optional import needs, optional

da = optional("dask.array")

SMALL_JOBS = """
import sys, numpy as np, scipy.sparse as sp, cgpu, cgpu._cli
from cgpu.estimators import *
from sklearn.datasets import load_digits
X, y = load_digits(return_X_y=True)
np.save({path!r}, X)
T = cgpu.CountGauss(16, len(X), seed=0)
T.T @ (T @ sp.csr_array(X)), T.toarray(), cgpu.certify(T, cgpu.scan({path!r}))
accumulator = cgpu.Accumulator(T, 64)
accumulator.add(X), accumulator.result()
cgpu.linalg.lstsq(X, y), cgpu.linalg.leverage_scores(X), cgpu.linalg.interpolative(X, 3), cgpu.linalg.svd(X, 3)
cgpu.nmf.factorize(cgpu.Kronecker(X[:9, 2:5], X[:9, 2:5]), 2, seed=0)
for model in (CountGaussProjection(8), SketchedPCA(), SeparableNMF(3, refine=True)):
    model.inverse_transform(model.fit(X).transform(X))
SketchedSVC(8).fit(X, y).coef_, SketchedSVC(C=1e-4, refine=True).fit(X, y).predict(X)
cgpu._cli.main(["sketch", {path!r}, "-m", "8", "-o", {path!r} + ".csv"])
imported = "numba" in sys.modules
import dask.array as da  # which imports numba itself, through pydata/sparse
(T @ da.from_array(X, 500)).compute()
print(imported or "cgpu.backends._numba" in sys.modules)
"""


def test_small_jobs_do_not_import_numba(tmp_path):
    needs("dask")
    assert run_python(SMALL_JOBS.format(path=str(tmp_path / "X.npy"))).endswith("False")


def test_a_chunked_matrix_counts_as_a_whole(tmp_path):
    def is_small(X):
        fit = home_of(X, effort=lambda n, d: Effort(300)).setting.execution
        return T._cost(as_matrix(X).matrix, 0) <= _costs.SMALL_PRODUCT, fit.is_small_job

    T = cgpu.CountGauss(64, 10**7)
    sp.save_npz(tmp_path / "X.npz", random_text(50, 2**17, 20))
    assert is_small(da.ones((10**7, 50), chunks=(100, 50))) == is_small(np.broadcast_to(1.0, (10**7, 50))) == (0, 0)
    assert is_small(da.ones((1000, 50), chunks=(100, 50))) == (True, True)
    assert is_small(cgpu.scan(tmp_path / "X.npz"))[1]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize(("rows", "nonzeros"), [(1, 1), (7, 1), (7, 3)])
def test_the_cache_of_entries_changes_no_bit(rng, form, rows, nonzeros):
    X = form(rng.standard_normal((rows, 9000)) * (rng.random((rows, 9000)) < 0.01))
    T = cgpu.CountGauss(64, 9000, seed=0, nonzeros=nonzeros)
    ENTRIES.clear()
    results = [T.apply(X, axis=1) for _ in range(4)]
    assert ENTRIES.size and all(np.array_equal(results[0], each) for each in results)
    assert np.array_equal(results[0], T.apply(X, axis=1, backend="numpy"))


def test_many_small_jobs_earn_one_note(monkeypatch, caplog):
    monkeypatch.setattr(notes, "_causes_noted", set())
    for name, value in (("_seconds_spent", 0), ("_LEAST_COUNTED_SECONDS", 0), ("_COMPILING_SECONDS", 1e-9)):
        monkeypatch.setattr(_choice, name, value)
    with caplog.at_level(logging.WARNING):
        cgpu.sketch(np.ones(50), 4, backend="numpy")
        assert not caplog.records
        for _ in range(3):
            cgpu.sketch(np.ones(50), 4)
    assert len(caplog.records) == 1 and 'backend="numba"' in caplog.text
