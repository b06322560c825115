"""`scale=True` is `StandardScaler` and then `PCA`."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cgpu.estimators import SketchedPCA
from cgpu.linalg import svd


def awkward(n, d, dtype=np.float64):
    """Columns in many units, with an empty one, two constant ones and one whose mean dwarfs its spread."""
    rng = np.random.default_rng(0)
    X = rng.poisson(np.exp(rng.standard_normal((n, 3)) @ rng.standard_normal((3, d)) / 2 - 1)) * np.logspace(-9, 9, d)
    X[:, 1], X[:, 2], X[:, 3], X[:, 4] = 0, 0.1, 3e7, 1e3 + rng.random(n)
    return X.astype(dtype)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("shape", [(90, 12), (14, 40)])
def test_it_equals_the_pipeline(place, form, shape):
    X, new = awkward(*shape), 1.5 * awkward(*shape)[:5]
    new[:, 4] -= 500
    ours = SketchedPCA(3, scale=True, whiten=True, tol=1e-10, backend=place.backend, random_state=0)
    scores = place.get(ours.fit_transform(place.put(form(X))))
    scaler, pca = theirs = make_pipeline(StandardScaler(), PCA(3, whiten=True, svd_solver="full")).fit(X)
    for name, owner in (("scale_", scaler), ("mean_", scaler), ("explained_variance_ratio_", pca)):
        np.testing.assert_allclose(getattr(ours, name), getattr(owner, name), rtol=1e-9)
    np.testing.assert_allclose(ours.components_, pca.components_, atol=1e-8)
    np.testing.assert_allclose(scores, theirs.transform(X), atol=1e-7)
    np.testing.assert_allclose(place.get(ours.transform(place.put(form(new)))), theirs.transform(new), atol=1e-6)
    restored = place.get(ours.inverse_transform(place.put(scores)))
    np.testing.assert_allclose(restored / ours.scale_, theirs.inverse_transform(scores) / ours.scale_, atol=1e-6)
    np.testing.assert_allclose(ours.score(X), theirs.score(X))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(900, 700), (700, 900)])
def test_lanczos_on_scaled_columns(shape, form, center, dtype):
    X = awkward(*shape, dtype)
    X[:, 3] = 3
    scaled = StandardScaler(with_mean=center).fit_transform(X.astype(float))
    U, values, Vt = svd(given := form(X.copy()), 4, 0, center=center, scale=True)
    gram = scaled.T @ scaled if shape[0] > shape[1] else scaled @ scaled.T
    np.testing.assert_allclose(values, np.sqrt(np.linalg.eigvalsh(gram)[::-1][:4]), rtol=2e-4)
    np.testing.assert_allclose(np.diagonal(U.T @ scaled @ Vt.T), values, rtol=1e-3)
    assert values.dtype == dtype and not (given != form(X)).sum()


def test_the_command(cli, tmp_path):
    np.save(tmp_path / "X.npy", X := awkward(90, 12))
    assert cli("pca", tmp_path / "X.npy", "-k", 2, "--scale", "-o", tmp_path / "out.npz")[0] == 0
    saved, theirs = np.load(tmp_path / "out.npz"), make_pipeline(StandardScaler(), PCA(2, svd_solver="full"))
    np.testing.assert_allclose(saved["scores"], theirs.fit_transform(X), atol=1e-7)
    np.testing.assert_allclose(saved["scale"], theirs[0].scale_)
