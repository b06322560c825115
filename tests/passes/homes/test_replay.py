"""Pieces that are made once, and then come from a temporary file."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import cgpu
from cgpu._base.scratch import ScratchFile
from cgpu._passes.homes import replay
from cgpu.estimators import NMF, PCA


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("is_cached", [True, False])
def test_fits_are_the_same_whether_the_file_is_mapped_or_read(tmp_path, monkeypatch, rng, is_cached, backend):
    """Mapped arrays are read-only, and lie at any address."""
    counts = sp.csr_array(rng.poisson(rng.gamma(0.2, 1, (700, 3)) @ rng.gamma(0.2, 3, (3, 600))).astype(float))
    scipy.io.mmwrite(tmp_path / "counts.mtx", counts)
    mapped, original = [], ScratchFile.mapped
    monkeypatch.setattr(ScratchFile, "mapped", lambda *given: mapped.append(1) or original(*given))
    monkeypatch.setattr(replay, "_LEAST_MAPPED", 1)
    monkeypatch.setattr(replay, "_CACHED_BYTES", 2**31 * is_cached)
    lazy, whole = cgpu.log_normalize(cgpu.scan(tmp_path / "counts.mtx")), cgpu.log_normalize(counts)

    values = np.linalg.svdvals(whole.toarray() - whole.mean(axis=0))[:3]
    np.testing.assert_allclose(PCA(3, backend=backend, random_state=0).fit(lazy).singular_values_, values, rtol=1e-4)
    errors = [NMF(3, backend=backend, random_state=0).fit(X).reconstruction_err_ for X in (lazy, whole)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-4) and bool(mapped) == is_cached
