import numpy as np
import pytest
import scipy.io

import cgpu
from bench.anchors import flow_cytometry, median_angle, median_error, shuffled
from bench.cases import counts_of, features_of
from bench.general_nmf import how_settled
from cgpu.estimators import NMF
from cgpu.nmf import factorize


def test_swimmer(data):
    X = scipy.io.loadmat(data / "Swimmer.mat")["X"].T
    for seed in range(3):
        result = factorize(shuffled(X, seed), seed=seed)
        assert len(result.anchors) == 16 and result.relative_error < 1e-6


@pytest.mark.parametrize(("k", "limit"), [(6, 0.028), (12, 0.015)])
def test_hedenfalk(data, k, limit):
    assert median_error(cgpu.load(data / "hedenfalk_3226x22.csv"), k, seeds=range(5)) <= limit


def test_flow_cytometry(data):
    assert median_error(flow_cytometry(data), 16, seeds=range(3)) <= 0.08
    A = cgpu.load(data / "FC_40k.txt", name_columns=1)[::200]
    X, result = np.kron(A, A), factorize(cgpu.Kronecker(A, A), 16, seed=0)
    assert result.relative_error == pytest.approx(
        np.linalg.norm(X - X[:, result.anchors] @ result.H) / np.linalg.norm(X)
    )


@pytest.mark.parametrize(("scene", "limit"), [("Samson", 1.5), ("Jasper", 4.5)])
@pytest.mark.slow
def test_smooth_spectra(data, scene, limit):
    assert median_angle(data, scene, "smooth", seeds=range(3)) <= limit


@pytest.mark.parametrize(
    ("name", "k", "loss"), [("k1b", 20, "frobenius"), ("pbmc_facs", 12, "frobenius"), ("k1b", 20, "kullback-leibler")]
)
@pytest.mark.slow
def test_nmf_settles_within_the_default_sweeps(data, name, k, loss):
    X, model = features_of(name) if loss == "frobenius" else counts_of(name)[0], NMF(k, beta_loss=loss, random_state=0)
    cosine, kept = how_settled(X, model.fit_transform(X), model.components_, loss)
    assert model.n_iter_ < model.max_iter and cosine > 0.99 and kept >= 0.97


def test_celsius_is_refused_and_kelvin_is_not(data):
    X = np.load(data / "air_12x10512.npy")
    with pytest.raises(ValueError, match="shift it"):
        factorize(X, 4)
    assert factorize(X + 273.15, 4, seed=0).relative_error < 0.02
