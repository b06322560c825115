"""The steps between NMF's passes, against their formulas written out."""

import numpy as np
import pytest

from cgpu._passes import home_of
from cgpu._passes.dense.descent import Push, descended_with_alignment, descended_with_gram, pushed_with_gram
from cgpu.nmf._solvers.kullback_leibler import _advance
from tests.places import PLACES

# Around the lengths of a vector and of a block of rows, where the CPU's kernel changes its way.
SHAPES = [(1, 1), (63, 2), (64, 3), (67, 1), (130, 7), (200, 8), (129, 13), (257, 20), (70, 41)]


def check_descent(place, rng, n, k, dtype):
    basis = rng.random((2 * k, k))
    basis[:, 1:2] = 0  # a variable that the objective does not depend on is only pushed
    gram = (basis.T @ basis).astype(dtype)
    current, previous = rng.random((2, n, k)).astype(dtype)
    stacked = (rng.random((n, k)) @ gram - 0.2 * k).astype(dtype).repeat(2, axis=0).reshape(n, 2 * k)
    ahead = np.maximum(current + 0.75 * (current.astype(float) - previous), 0)
    expected = ahead.copy()
    for j in 2 * np.flatnonzero(np.diagonal(gram)).tolist():
        expected[:, j] = np.maximum(expected[:, j] + (stacked[:, j] - expected @ gram[j]) / gram[j, j], 0)

    with home_of(place.put(np.ones((1, 1))), place.backend) as home:
        push = Push(home.collect(current.copy()), home.collect(previous.copy()), 0.75)
        problem = home.collect(stacked)[:, k:], home.collect(gram), 2  # as one of several restarts gets them
        found = [*pushed_with_gram(home, push), *descended_with_gram(home, push, *problem)]
        again, alignment = descended_with_alignment(home, push, *problem)
        assert np.array_equal(place.get(push.current), current) and np.array_equal(place.get(push.previous), previous)
    tolerance = 300 * np.finfo(dtype).eps
    for ours, theirs in zip(
        [*found, again], [ahead, ahead.T @ ahead, expected, expected.T @ expected, expected], strict=True
    ):
        assert ours.dtype == dtype
        np.testing.assert_allclose(place.get(ours), theirs, atol=tolerance * max(1, theirs.max()))
    terms = (expected - ahead) * (expected - current) * np.diagonal(gram)
    assert alignment == pytest.approx(terms.sum(), abs=tolerance * (1 + np.abs(terms).sum()))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_descent_in_every_place(place, rng, dtype):
    check_descent(place, rng, 37, 5, dtype)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("n", "k"), [*SHAPES, (30_001, 12)])
def test_a_descent_of_any_shape(rng, n, k, dtype):
    check_descent(PLACES["numba"], rng, n, k, dtype)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_multiplicative_step_pushes_only_entries_that_keep_their_direction(place, rng, dtype):
    factor, ratios, last = (0.5 + rng.random((3, 150, 5))).astype(dtype)
    gains = (0.5 + rng.random(5)).astype(dtype)
    with home_of(place.put(np.ones((1, 1))), place.backend) as home:
        found = _advance(home, *map(home.collect, (factor, ratios, gains, last)), l2=0.0, floor=0.4, weight=0.5)
    stepped, pushed = map(place.get, found)
    np.testing.assert_allclose(stepped, np.maximum(factor * ratios * gains, 0.4), rtol=1e-6)
    has_turned, is_near = (stepped - factor) * (stepped - last) < 0, np.abs(np.log(stepped / last)) < 0.3
    assert has_turned.any() and np.array_equal(pushed[has_turned], stepped[has_turned])
    power = stepped * (stepped / last) ** 0.5
    np.testing.assert_allclose(pushed[is_near & ~has_turned], power[is_near & ~has_turned], rtol=2e-3)
