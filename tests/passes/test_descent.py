"""The steps between NMF's passes, against their formulas written out."""

import numpy as np
import pytest

from cgpu._passes import backend_of, home_of
from cgpu._passes.dense.descent import extrapolated_descent
from cgpu._passes.dense.multiplicative import multiplicative_step
from tests.places import PLACES

# Around the lengths of a vector and of a block of rows, where the CPU's kernel changes its way.
SHAPES = [(1, 1), (63, 2), (64, 3), (67, 1), (130, 7), (200, 8), (129, 13), (257, 20), (70, 41)]


def check_descent(place, rng, n, k, dtype):
    basis = rng.random((2 * k, k))
    basis[:, 1:2] = 0  # a variable that the objective does not depend on is only extrapolated
    gram = (basis.T @ basis).astype(dtype)
    current, previous = rng.random((2, n, k)).astype(dtype)
    stacked = (rng.random((n, k)) @ gram - 0.2 * k).astype(dtype).repeat(2, axis=0).reshape(n, 2 * k)
    ahead = np.maximum(current + 0.75 * (current.astype(float) - previous), 0)
    expected = ahead.copy()
    for j in 2 * np.flatnonzero(np.diagonal(gram)).tolist():
        expected[:, j] = np.maximum(expected[:, j] + (stacked[:, j] - expected @ gram[j]) / gram[j, j], 0)

    with home_of(place.put(np.ones((1, 1))), place.backend) as home:
        start = home.collect(current.copy()), home.collect(previous.copy()), 0.75
        backend, products = backend_of(home, start[0]), home.collect(stacked)[:, k:]  # as one of several restarts has
        found = [
            each
            for cycles in (0, 2)
            for each in extrapolated_descent(backend, *start, products, home.collect(gram), cycles, True)
        ]
        again, alignments = extrapolated_descent(backend, *start, products, home.collect(gram), 2, False)
        assert np.array_equal(place.get(start[0]), current) and np.array_equal(place.get(start[1]), previous)
    tolerance = 300 * np.finfo(dtype).eps
    for ours, theirs in zip(
        [*found, again], [ahead, ahead.T @ ahead, expected, expected.T @ expected, expected], strict=True
    ):
        assert ours.dtype == dtype
        np.testing.assert_allclose(place.get(ours), theirs, atol=tolerance * max(1, theirs.max()))
    terms = (expected - ahead) * (expected - current) * np.diagonal(gram)
    assert place.get(alignments) @ np.diagonal(gram) == pytest.approx(
        terms.sum(), abs=tolerance * (1 + np.abs(terms).sum())
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_descent_in_every_place(place, rng, dtype):
    check_descent(place, rng, 37, 5, dtype)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("n", "k"), [*SHAPES, (30_001, 12)])
def test_a_descent_of_any_shape(rng, n, k, dtype):
    check_descent(PLACES["numba"], rng, n, k, dtype)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_multiplicative_step_extrapolates_only_entries_that_keep_their_direction(place, rng, dtype):
    factor, ratios, last = (0.5 + rng.random((3, 150, 5))).astype(dtype)
    gains, floors = (0.5 + rng.random(5)).astype(dtype), (0.3 + 0.2 * rng.random((150, 1))).astype(dtype)
    factor[:9, 0] = last[:9, 0] = 0
    factor[9:50, 1] = 1e-9
    with home_of(place.put(np.ones((1, 1))), place.backend) as home:
        arrays = [home.collect(each) for each in (factor, ratios, gains, last, floors)]
        stepped, further = map(place.get, multiplicative_step(backend_of(home, arrays[0]), *arrays, 0.5, 3.0))
    lifted = floors * gains * (1 + 3 * np.clip(ratios * gains - 1, 0, 1))
    np.testing.assert_allclose(stepped, np.maximum(factor * ratios * gains, lifted) * (factor > 0), rtol=1e-6)
    assert not further[:9, 0].any()
    factor, stepped, further, last = (each[9:] for each in (factor, stepped, further, last))
    has_turned, is_near = (stepped - factor) * (stepped - last) < 0, np.abs(np.log(stepped / last)) < 0.3
    assert has_turned.any() and np.array_equal(further[has_turned], stepped[has_turned])
    power = stepped * (stepped / last) ** 0.5
    np.testing.assert_allclose(further[is_near & ~has_turned], power[is_near & ~has_turned], rtol=2e-3)
