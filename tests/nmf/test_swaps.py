"""The default start finds components that only a few samples have."""

import numpy as np
import pytest

from bench.general_nmf import LOSSES, with_rare_programmes
from cgpu.estimators import NMF
from cgpu.nmf._solvers import swaps


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("seed", range(2))
def test_the_fit_is_as_good_as_a_start_from_the_truth(loss, seed):
    X, W, H = with_rare_programmes(seed, (2500, 900), common=4, rare=2, share=0.004)
    options = {"beta_loss": loss, "random_state": seed, "backend": "numba", "max_iter": 500}
    best = NMF(6, init="custom", **options).fit(X, W=W + 1, H=H)
    assert NMF(6, **options).fit(X).reconstruction_err_ < (1 + 1e-4) * best.reconstruction_err_


def test_those_components_need_the_swaps(monkeypatch):
    X, model = with_rare_programmes(0, (2500, 900), 4, 2, 0.004)[0], NMF(6, beta_loss=LOSSES[1], backend="numba")
    found = model.set_params(random_state=0, max_iter=500).fit(X).reconstruction_err_
    monkeypatch.setattr(swaps, "_proposal", lambda fit: None)
    assert model.fit(X).reconstruction_err_ > (1 + 1e-3) * found


@pytest.mark.parametrize("init", ["random", "nndsvda"])
def test_a_start_that_the_user_names_is_left_alone(monkeypatch, init):
    proposed, X = [], np.random.default_rng(0).poisson(3, (60, 5))
    monkeypatch.setattr(swaps, "_proposal", proposed.append)
    NMF(2, init=init, random_state=0).fit(X)
    assert not proposed
    NMF(2, random_state=0).fit(X)
    assert proposed
