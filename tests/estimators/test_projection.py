import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import GaussianRandomProjection

import cgpu
from cgpu.estimators import CountGaussProjection
from tests.helpers import assert_close, random_sparse
from tests.optional import optional

pd = optional("pandas")


def test_parameters_mean_what_scikit_learns_do():
    assert GaussianRandomProjection().get_params().items() <= CountGaussProjection().get_params().items()
    X = sp.csr_array((50, 3000), dtype=np.float32)
    ours, theirs = (kind(eps=0.3, random_state=0).fit(X) for kind in (CountGaussProjection, GaussianRandomProjection))
    assert ours.n_components_ == theirs.n_components_ and ours.components_.dtype == theirs.components_.dtype
    assert ours.components_.std() == pytest.approx(theirs.components_.std(), rel=0.01)
    with pytest.raises(ValueError, match="raise eps"):
        CountGaussProjection(eps=0.05).fit(X)
    with pytest.warns(DataDimensionalityWarning):
        CountGaussProjection(3001).fit(X)


@pytest.mark.parametrize("kind", ["countgauss", "countsketch", "gaussian"])
def test_transform_and_its_inverse(place, kind):
    X = random_sparse(9, 300, 400)
    model = CountGaussProjection(12, kind=kind, backend=place.backend, random_state=3).fit(place.put(X))
    Z = place.get(model.transform(place.put(X)))
    assert_close(Z, X @ model.components_.T)
    assert_close(Z, cgpu.sketch(X, 12, 1, kind, seed=3))
    assert_close(place.get(model.inverse_transform(place.put(Z))), Z @ np.linalg.pinv(model.components_).T)
    assert not hasattr(model, "inverse_components_")


def test_the_pickle_is_tiny_even_with_an_inverse():
    model = CountGaussProjection(20, compute_inverse_components=True).fit(sp.csr_array((2, 5000)))
    stored = pickle.dumps(model)
    assert len(stored) < 1024
    np.testing.assert_allclose(model.components_ @ pickle.loads(stored).inverse_components_, np.eye(20), atol=1e-12)


def test_pandas_in_and_out(rng):
    frame = pd.DataFrame(rng.random((4, 3)), index=list("wxyz"), columns=list("abc"))
    model = CountGaussProjection(2, random_state=0).set_output(transform="pandas")
    out = model.fit_transform(frame)
    assert list(out.columns) == ["countgaussprojection0", "countgaussprojection1"] and list(out.index) == list("wxyz")
    with pytest.raises(ValueError, match="feature names"):
        model.transform(frame[["c", "b", "a"]])
