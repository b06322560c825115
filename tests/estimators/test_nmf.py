import numpy as np
import pytest

from bench.synthetic import separable
from cgpu.estimators import SeparableNMF


def test_components_are_samples_and_new_mixtures_are_unmixed(place, rng):
    X, anchors = separable(4, 0, (30, 50))
    model = SeparableNMF(4, backend=place.backend, random_state=0).fit(place.put(X.T))
    assert set(model.anchors_) == anchors
    weights = rng.random((7, 4))
    mixtures = weights @ X.T[model.anchors_]
    np.testing.assert_allclose(place.get(model.transform(place.put(mixtures))), weights)
    np.testing.assert_allclose(place.get(model.inverse_transform(place.put(weights))), mixtures)


def test_errors_are_those_of_the_fit(rng):
    X, model = rng.random((40, 9)), SeparableNMF(3, random_state=0)
    misfit = np.linalg.norm(X - model.fit_transform(X) @ model.components_)
    assert (model.reconstruction_err_, model.relative_error_) == pytest.approx((misfit, misfit / np.linalg.norm(X)))
