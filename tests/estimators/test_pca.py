import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition import PCA

import cgpu
from bench.cases import decaying, random_text
from cgpu._passes.homes.stream import StreamHome
from cgpu.estimators import SketchedPCA
from tests.optional import optional

anndata = optional("anndata")

ATTRIBUTES = [
    "components_", "explained_variance_", "explained_variance_ratio_", "singular_values_", "mean_", "n_components_",
    "n_samples_", "noise_variance_", "n_features_in_",
]  # fmt: skip


@pytest.mark.parametrize("shape", [(150, 60), (50, 90)])
@pytest.mark.parametrize("size", [5, 0.6, 0.97])
@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_it_is_scikit_learns(shape, size, whiten, form):
    X, unseen = np.split(decaying(shape[0] + 4, shape[1], 0.5) + 3, [-4])
    ours, theirs = SketchedPCA(size, whiten=whiten), PCA(size, whiten=whiten, svd_solver="full")
    np.testing.assert_allclose(ours.fit_transform(form(X)), theirs.fit_transform(X), atol=1e-9)
    for name in ATTRIBUTES:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9, err_msg=name)
    scores = theirs.transform(unseen)
    np.testing.assert_allclose(ours.transform(form(unseen)), scores, atol=1e-9)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-9)
    np.testing.assert_allclose(ours.score(unseen), theirs.score(unseen))


def test_sparse_counts_in_anndata():
    counts = random_text(600, 900, 60).astype(np.int32)
    model, exact = SketchedPCA(6, random_state=0), PCA(6, svd_solver="full").fit(counts.toarray())
    scores = model.fit_transform(anndata.AnnData(counts))
    np.testing.assert_allclose(model.singular_values_, exact.singular_values_, rtol=1e-4)
    np.testing.assert_allclose(scores, (counts - exact.mean_) @ model.components_.T, atol=1e-9)


def test_scores_keep_their_digits_beside_huge_means():
    X = (decaying(200, 20, 0.5) + 1e5).astype(np.float32)
    expected = PCA(3, svd_solver="full").fit_transform(X.astype(float))
    scores = SketchedPCA(3).fit(X).transform(X)
    assert scores.dtype == np.float32
    np.testing.assert_allclose(scores, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("size", "rows", "message"),
    [
        ("most", 9, "a fraction between"),
        (1.0, 9, "a fraction between"),
        (4, 9, "n_components = 4"),
        (1, 1, "1 sample"),
    ],
)
def test_bad_input(size, rows, message):
    with pytest.raises(ValueError, match=message):
        SketchedPCA(size).fit(np.eye(rows, 3))


def test_a_fraction_of_the_variance_takes_three_passes(tmp_path, monkeypatch, rng):
    passes, traverse = [], StreamHome.traverse
    monkeypatch.setattr(StreamHome, "traverse", lambda *given: passes.append(1) or traverse(*given))
    np.save(tmp_path / "X.npy", X := rng.standard_normal((900, 350)))
    ours, theirs = SketchedPCA(0.95).fit(cgpu.scan(tmp_path / "X.npy")), PCA(0.95).fit(X)
    np.testing.assert_allclose(ours.singular_values_, theirs.singular_values_)
    assert ours.n_components_ > 3 * 32 and len(passes) == 3
