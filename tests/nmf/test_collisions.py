"""Anchors that differ in few rows, and sparse groups of columns."""

import numpy as np
import pytest
import scipy.sparse as sp

from bench.collisions import texts
from bench.synthetic import separable
from cgpu.estimators import SeparableNMF
from cgpu.nmf import factorize, find_anchors
from cgpu.nmf._anchors import cloud as _cloud
from cgpu.nmf._anchors import selection as _selection

SEEDS = range(4)


@pytest.fixture(autouse=True)
def few_buckets_even_on_small_matrices(monkeypatch):
    monkeypatch.setattr(_cloud, "_SMALL_WORK", 0)


def one_word_anchors(rng, background=0.0, noise=0.0):
    W = np.eye(300, 10) + background
    X = np.hstack([W, W @ rng.dirichlet(np.ones(10), 12).T])
    return X + noise * rng.random(X.shape)


@pytest.mark.parametrize("selection", ["auto", "spa", "xray"])
@pytest.mark.parametrize(
    ("background", "noise", "form"), [(0, 0, sp.csc_array), (0.01, 0, np.asarray), (0, 1e-4, np.float32)]
)
def test_anchors_that_collide_are_found(selection, background, noise, form, rng):
    X = form(one_word_anchors(rng, background, noise))
    for seed in SEEDS:
        assert sorted(find_anchors(X, 10, selection, projections=16, seed=seed)) == list(range(10))


def test_those_seeds_do_collide(monkeypatch, rng):
    monkeypatch.setattr(_selection, "hides_columns", lambda *_: False)
    X = one_word_anchors(rng)
    with pytest.warns(UserWarning, match="compression='gaussian'"):
        assert min(len(find_anchors(X, 10, "spa", projections=16, seed=seed)) for seed in SEEDS) < 10
    assert all(len(find_anchors(X, 10, "spa", projections=16, seed=seed, nonzeros=8)) == 10 for seed in SEEDS)


@pytest.mark.parametrize("k", [30, None])
def test_votes_find_anchors_that_collide(k):
    X = sp.eye_array(2000, 30)
    assert all(factorize(X, k, "votes", seed=seed).relative_error < 1e-6 for seed in range(8))


@pytest.mark.parametrize(("k", "projections"), [(3, None), (8, None), (8, 10), (12, None)])
def test_a_sound_sketch_is_kept(monkeypatch, k, projections):
    alarms, check = [], _selection.hides_columns
    monkeypatch.setattr(_selection, "hides_columns", lambda *given: alarms.append(check(*given)))
    for seed in range(10):
        find_anchors(separable(8, seed, (300, 200), noise=0.01)[0], k, "spa", projections=projections, seed=seed)
    assert alarms == [False] * 10


@pytest.mark.parametrize("seed", range(4))
def test_smooth_components_of_sparse_texts_are_not_empty(seed):
    X = sp.block_diag([texts(300, 6, 150, seed + topic) for topic in range(3)], format="csr")
    model = SeparableNMF(3, selection="smooth", random_state=seed).fit(X)
    assert (model.components_.sum(axis=1) > 3).all() and model.relative_error_ < 0.995
