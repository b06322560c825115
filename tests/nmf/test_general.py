"""`NMF` and `ConsensusNMF`, against scikit-learn and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import kl_div
from sklearn import decomposition
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import normalize

from bench.general_nmf import how_settled, penalised_objective, planted_counts, solver_for
from cgpu.estimators import NMF, ConsensusNMF, SeparableNMF, non_negative_factorization
from cgpu.nmf._solvers import consensus
from tests.optional import optional

plots = optional("cgpu.plots")

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning:sklearn")

LOSSES = ["frobenius", "kullback-leibler"]
COUNTS = planted_counts(0, 4, (120, 60))
MORE_COUNTS = planted_counts(1, 4, (400, 300))
UNEVEN = np.array([1e-6, 1, 1e6, 1])


@pytest.mark.parametrize("loss", LOSSES)
def test_factors_that_are_alike_settle_within_the_default_sweeps(rng, loss):
    """As in single cells, most of every factor is a background that they share."""
    factors = rng.gamma(0.5, 1, 300) * (1 + rng.gamma(0.3, 3, (6, 300)))
    X = sp.csr_array(rng.poisson(rng.dirichlet(np.full(6, 0.3), 500) @ factors).astype(float))
    model = NMF(8, beta_loss=loss, random_state=0, backend="numba")
    cosine, kept = how_settled(X, model.fit_transform(X), model.components_, loss)
    assert model.n_iter_ < model.max_iter and cosine > 0.99 and kept >= 0.97


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "sizes", [(1e30, 1e30), (1e-30, 1e-30), (1e30, 1e-30), (1e4, 1e4), (UNEVEN, 1 / UNEVEN[:, None])]
)
def test_a_start_of_any_size_will_do(rng, loss, sizes):
    W, H = rng.random((400, 4)), rng.random((4, 300))
    plain = NMF(4, beta_loss=loss, init="custom").fit(MORE_COUNTS, W=W, H=H)
    scaled = NMF(4, beta_loss=loss, init="custom").fit(MORE_COUNTS, W=W * sizes[0], H=H * sizes[1])
    assert scaled.reconstruction_err_ == pytest.approx(plain.reconstruction_err_, rel=1e-3)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("sizes", [1e30, 1e-30, UNEVEN[:, None]])
def test_held_components_of_any_size_get_their_weights(loss, sizes):
    H = NMF(4, beta_loss=loss, random_state=0).fit(MORE_COUNTS).components_
    plain, scaled = (
        non_negative_factorization(MORE_COUNTS, H=each, update_H=False, beta_loss=loss)[0] for each in (H, H * sizes)
    )
    np.testing.assert_allclose(scaled * np.transpose(sizes), plain, atol=0.01 * plain.max())


@pytest.mark.parametrize("loss", LOSSES)
def test_a_settled_start_keeps_its_scale(loss):
    W, H, _ = non_negative_factorization(MORE_COUNTS, n_components=4, beta_loss=loss, random_state=0)
    again = non_negative_factorization(MORE_COUNTS, W * 100, H / 100, init="custom", beta_loss=loss)[1]
    np.testing.assert_allclose(again * 100, H, atol=0.05 * H.max())


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("init", [None, "random", "nndsvd", "nndsvda", "nndsvdar"])
@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_it_settles_no_higher_than_scikit_learn(loss, init, backend):
    model = NMF(4, beta_loss=loss, init=init, random_state=0, backend=backend)
    W, X = model.fit_transform(COUNTS), COUNTS.toarray()
    solver = "cd" if loss == "frobenius" else "mu"
    peer = decomposition.NMF(4, beta_loss=loss, solver=solver, init=init, random_state=0).fit(COUNTS)
    fitted = W @ model.components_
    error = np.linalg.norm(X - fitted) if loss == "frobenius" else np.sqrt(2 * kl_div(X, fitted).sum())
    assert model.reconstruction_err_ == pytest.approx(error) and error < 1.002 * peer.reconstruction_err_
    cosine, kept = how_settled(COUNTS, W, model.components_, loss)
    assert cosine > 0.99 and kept >= 0.97
    np.testing.assert_allclose(model.transform(COUNTS), W, atol=1e-4 * W.max())


@pytest.mark.parametrize("loss", LOSSES)
def test_it_stops_by_the_angle_that_tol_allows(loss):
    """One more of scikit-learn's iterations shows how fast the components were still changing."""
    iterations, angles = [], []
    for tol in (1e-2, 1e-6):
        W, H, count = non_negative_factorization(
            MORE_COUNTS, n_components=4, init="random", beta_loss=loss, tol=tol, max_iter=999, random_state=0
        )
        options = {"init": "custom", "beta_loss": loss, "solver": solver_for(loss), "tol": 0, "max_iter": 1}
        later = decomposition.non_negative_factorization(MORE_COUNTS, W, H.copy(order="C"), **options)[1]
        iterations.append(count)
        angles.append(np.linalg.norm(normalize(later) - normalize(H), axis=1).max())
    assert angles[1] < 1e-5 < angles[0] < 4e-2 and iterations[0] < iterations[1] < 999


def test_two_sweeps_have_not_settled_and_warn():
    with pytest.warns(ConvergenceWarning, match="iterations 2 reached"):
        W, H, sweeps = non_negative_factorization(COUNTS, n_components=4, init="random", max_iter=2, random_state=0)
    assert sweeps == 2 and how_settled(COUNTS, W, H)[0] < 0.99


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_penalised_objectives_are_no_higher(loss, l1_ratio):
    options = {"beta_loss": loss, "alpha_W": 0.02, "l1_ratio": l1_ratio, "random_state": 0, "max_iter": 1000}
    solver = "cd" if loss == "frobenius" else "mu"
    ours, theirs = (penalised_objective(kind(4, solver=solver, **options), COUNTS) for kind in (NMF, decomposition.NMF))
    assert ours <= theirs * (1 + 1e-4)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("scale", [2.0**-400, 2.0**400])
def test_the_unit_of_x_does_not_matter(loss, scale):
    plain, scaled = (NMF(4, beta_loss=loss, random_state=0) for _ in range(2))
    expected = plain.fit_transform(COUNTS) @ plain.components_
    found = scaled.fit_transform(COUNTS * scale) @ scaled.components_
    np.testing.assert_allclose(found / scale, expected, atol=0.01 * expected.max())


@pytest.mark.parametrize("init", ["nndsvda", "nndsvdar"])
@pytest.mark.parametrize("scale", [1e9, 1e20])
def test_a_large_unit_does_not_drown_a_start_from_the_svd(init, scale):
    model = NMF(4, beta_loss="kullback-leibler", init=init, random_state=0)
    plain = model.fit(MORE_COUNTS).reconstruction_err_
    assert model.fit(MORE_COUNTS * scale).reconstruction_err_ / scale**0.5 == pytest.approx(plain, rel=1e-3)


def test_given_factors_are_not_changed(rng):
    W, H = rng.random((120, 4)), rng.random((4, 60))
    before = W.copy(), H.copy()
    NMF(4, init="custom").fit(COUNTS, W=W, H=H)
    weights, held, _ = non_negative_factorization(COUNTS, H=H, update_H=False, alpha_W=0.01, l1_ratio=0.5)
    theirs = decomposition.non_negative_factorization(
        COUNTS, H=H, update_H=False, alpha_W=0.01, l1_ratio=0.5, tol=1e-12, max_iter=5000
    )
    np.testing.assert_allclose(weights, theirs[0], atol=1e-8)
    assert np.array_equal(W, before[0]) and np.array_equal(H, before[1]) and np.array_equal(held, H)


def test_another_loss_goes_to_scikit_learn_with_a_note(caplog):
    ours = NMF(3, beta_loss=1.5, random_state=0).fit(COUNTS)
    theirs = decomposition.NMF(3, beta_loss=1.5, solver="mu", random_state=0).fit(COUNTS)
    np.testing.assert_allclose(ours.components_, theirs.components_)
    assert "beta_loss=1.5" in caplog.text


def test_with_more_components_than_features_transform_still_agrees(rng):
    X, model = (
        np.abs(rng.normal([48, 5, 38, 1], [10, 1, 11, 1], (300, 4))),
        SeparableNMF(7, refine=True, random_state=0),
    )
    np.testing.assert_allclose(model.fit_transform(X), model.transform(X), atol=1e-8)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_consensus_finds_the_planted_number(loss):
    model = ConsensusNMF([3, 4, 5, 6], n_init=8, beta_loss=loss, random_state=0)
    W = model.fit_transform(MORE_COUNTS)
    assert model.n_components_ == 4 and model.stability_[1] > 0.95 and (np.diff(model.errors_[:2]) < 0).all()
    assert (
        model.reconstruction_err_ < 1.005 * NMF(4, beta_loss=loss, random_state=0).fit(MORE_COUNTS).reconstruction_err_
    )
    np.testing.assert_allclose(model.transform(MORE_COUNTS), W, atol=1e-3 * W.max())
    assert plots.plot_consensus(model).axes[0].lines[0].get_xdata().tolist() == [3, 4, 5, 6]


def test_restarts_share_their_passes(monkeypatch):
    served, step = [], consensus.step_together
    monkeypatch.setattr(consensus, "step_together", lambda fits: served.append(len(fits)) or step(fits))
    ConsensusNMF(4, n_init=10, random_state=0, backend="numpy").fit(COUNTS)
    assert max(served) == 10 and sum(served) > 4 * len(served)


def test_the_command(cli, tmp_path):
    sp.save_npz(path := tmp_path / "X.npz", MORE_COUNTS)
    out = tmp_path / "out.npz"
    status, text, _ = cli("nmf", "-k", 3, 4, 5, path, "--restarts", 6, "--seed", 0, "-o", out, "--plot", f"{out}.png")
    assert status == 0 and "4 factors" in text and np.load(out)["W"].shape == (400, 4)
    assert cli("nmf", path, "-k", 4, "--loss", "kullback-leibler", "-o", out)[0] == 0
    assert (np.load(out)["W"] @ np.load(out)["H"]).sum() == pytest.approx(MORE_COUNTS.sum())
    assert "--sum-to-one is for anchors" in cli("nmf", path, "-k", 4, "--restarts", 3, "--sum-to-one")[2]
