"""The default start finds components that only a few samples have."""

import numpy as np
import pytest

from bench.general_nmf import LOSSES, with_rare_programmes
from cgpu.estimators import NMF
from cgpu.nmf._solvers import swaps
from cgpu.nmf._solvers.losses import loss_named


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("seed", range(2))
def test_the_fit_is_as_good_as_a_start_from_the_truth(loss, seed):
    X, W, H = with_rare_programmes(seed, (2500, 900), common=4, rare=2, share=0.004)
    options = {"beta_loss": loss, "random_state": seed, "backend": "numba", "max_iter": 500}
    best = NMF(6, init="custom", **options).fit(X, W=W + 1, H=H)
    assert NMF(6, **options).fit(X).reconstruction_err_ < (1 + 1e-4) * best.reconstruction_err_


def test_swaps_mend_a_start_that_lacks_them(monkeypatch):
    X, _, H = with_rare_programmes(0, (3000, 900), common=6, rare=2, share=0.003)
    model = NMF(8, beta_loss=LOSSES[1], random_state=0, backend="numba", max_iter=1000)
    best = model.fit(X).reconstruction_err_
    doubled = H[[*range(6), 0, 1]] * np.random.default_rng(0).lognormal(0, 0.3, H.shape)
    monkeypatch.setattr(type(loss_named(LOSSES[1])), "start", lambda *_: doubled.T / np.linalg.norm(doubled, axis=1))
    mended = model.fit(X).reconstruction_err_
    monkeypatch.setattr(swaps, "_proposal", lambda fit: None)
    assert mended < (1 + 4e-4) * best < model.fit(X).reconstruction_err_


@pytest.mark.parametrize("init", ["random", "nndsvda"])
def test_a_start_that_the_user_names_is_left_alone(monkeypatch, init):
    proposed, X = [], np.random.default_rng(0).poisson(3, (60, 5))
    monkeypatch.setattr(swaps, "_proposal", proposed.append)
    NMF(2, init=init, random_state=0).fit(X)
    assert not proposed
    NMF(2, random_state=0).fit(X)
    assert proposed
