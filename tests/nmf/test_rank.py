"""Choosing the number of components, and looking at the other candidates."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from bench.general_nmf import LOSSES, planted_counts, with_missing
from cgpu.estimators import ConsensusNMF
from cgpu.nmf import choose_rank
from tests.optional import optional

plots = optional("cgpu.plots")

COUNTS = planted_counts(1, 4, (300, 200))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("k", [1, 2, 5])
def test_the_planted_number_is_found(loss, k):
    choice = choose_rank(planted_counts(k, k, (300, 200)), [7, 1, 2, 3, 5, 4], beta_loss=loss, seed=0)
    assert choice.k == k == choice.candidates[choice.errors.argmin()]
    assert choice.candidates.tolist() == [1, 2, 3, 4, 5, 7]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("X", [COUNTS * 1e-5, with_missing(COUNTS.toarray(), 0.1)], ids=["fractions", "missing"])
def test_data_that_cannot_simply_be_thinned(loss, X):
    assert choose_rank(X, [3, 4, 6], beta_loss=loss, seed=0, nan_policy="omit").k == 4


@pytest.mark.parametrize("candidates", [[], [0, 1], [1.5]])
def test_bad_candidates(candidates):
    with pytest.raises((ValueError, TypeError), match="candidates"):
        choose_rank(COUNTS, candidates)


def test_the_plot_and_the_command(cli, tmp_path):
    choice = choose_rank(COUNTS.T, [3, 4, 5], seed=0)
    np.testing.assert_array_equal(plots.plot_rank_choice(choice).axes[0].lines[0].get_ydata(), choice.errors)
    sp.save_npz(path := tmp_path / "X.npz", COUNTS)
    out, words = tmp_path / "out.npz", ("--choose-by", "held-out", "--seed", 0)
    assert cli("nmf", path, "-k", 3, 4, 5, *words, "-o", out, "--plot", tmp_path / "out.png")[0] == 0
    np.testing.assert_allclose(np.load(out)["held_out_errors"], choice.errors)
    assert np.load(out)["W"].shape == (300, 4)


@pytest.mark.parametrize("loss", LOSSES)
def test_another_candidate_is_selected_without_restarts(loss, monkeypatch):
    model = ConsensusNMF([3, 4, 6], n_init=6, beta_loss=loss, random_state=0).fit(COUNTS)
    monkeypatch.delattr("cgpu.estimators._consensus.consensus_of")
    other = pickle.loads(pickle.dumps(model)).select(6)
    assert (model.n_components_, other.n_components_, len(other.component_stability_)) == (4, 6, 6)
    assert other.reconstruction_err_ == model.errors_[2] and other.transform(COUNTS).shape == (300, 6)
    assert other.component_stability_.min() < 0.9 < model.component_stability_.min()
    np.testing.assert_array_equal(other.select(4).components_, model.components_)
    with pytest.raises(ValueError, match=r"not among the candidates \[3, 4, 6\]"):
        model.select(5)
