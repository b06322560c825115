"""`nan_policy="omit"`, against the loss on the observed entries alone."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from scipy.special import kl_div

from bench.general_nmf import LOSSES, planted_counts, with_missing
from cgpu.estimators import NMF, ConsensusNMF, non_negative_factorization

COUNTS = planted_counts(0, 3, (200, 120)).toarray()
SPOILT = with_missing(COUNTS, 0.3)
MISSING = np.isnan(SPOILT)


def error(loss, X, fitted):
    return np.linalg.norm(X - fitted) if loss == "frobenius" else np.sqrt(2 * kl_div(X, fitted).sum())


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_missing_entries_are_left_out_and_predicted(loss, form, backend):
    model, X = NMF(3, beta_loss=loss, nan_policy="omit", random_state=0, backend=backend), form(SPOILT)
    fitted = model.fit_transform(X) @ model.components_
    assert model.reconstruction_err_ == pytest.approx(error(loss, COUNTS[~MISSING], fitted[~MISSING]), rel=1e-5)
    np.testing.assert_array_equal(X.toarray() if sp.issparse(X) else X, SPOILT)
    seeing = model.fit_transform(COUNTS) @ model.components_
    assert np.linalg.norm((COUNTS - fitted)[MISSING]) < 1.2 * np.linalg.norm((COUNTS - seeing)[MISSING])


@pytest.mark.parametrize("loss", LOSSES)
def test_transform_is_that_of_the_observed_features(place, loss):
    H = NMF(3, beta_loss=loss, random_state=0).fit(COUNTS).components_ + 1e-3
    options = {"update_H": False, "beta_loss": loss}
    X = place.put(sp.csr_array(SPOILT[:5]))
    W = place.get(non_negative_factorization(X, H=H, nan_policy="omit", backend=place.backend, **options)[0])
    for x, seen, found in zip(COUNTS, ~MISSING, W, strict=False):
        if loss == "frobenius":
            expected = scipy.optimize.nnls(H[:, seen].T, x[seen])[0]
        else:
            expected = non_negative_factorization(x[None, seen], H=H[:, seen], **options)[0][0]
        np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())


@pytest.mark.parametrize("loss", LOSSES)
def test_a_row_or_column_with_nothing_observed_gets_zeros_and_a_warning(loss):
    X, model = SPOILT.copy(), NMF(3, beta_loss=loss, nan_policy="omit", random_state=0)
    X[4], X[:, 9] = np.nan, np.nan
    with pytest.warns(UserWarning, match="observed"):
        W = model.fit_transform(X)
    assert not W[4].any() and not model.components_[:, 9].any() and W[5].any()


def test_the_default_is_an_error_that_names_the_option_and_infinity_stays_one():
    with pytest.raises(ValueError, match="nan_policy"):
        NMF(3).fit(SPOILT)
    with pytest.raises(ValueError, match="inf"):
        NMF(3, nan_policy="omit").fit(np.where(np.eye(*SPOILT.shape), np.inf, SPOILT))


def test_the_consensus_leaves_them_out_too():
    model = ConsensusNMF([2, 3, 4], n_init=5, nan_policy="omit", random_state=0)
    fitted = model.fit_transform(SPOILT) @ model.components_
    assert model.n_components_ == 3
    assert model.reconstruction_err_ == pytest.approx(np.linalg.norm((COUNTS - fitted)[~MISSING]), rel=1e-5)


def test_the_command(cli, tmp_path):
    np.save(path := tmp_path / "X.npy", SPOILT)
    out = tmp_path / "out.npz"
    assert cli("nmf", path, "-k", 3, "--nan-policy", "omit", "--seed", 0, "-o", out)[0] == 0
    saved = np.load(out)
    assert saved["error"] == pytest.approx(np.linalg.norm((COUNTS - saved["W"] @ saved["H"])[~MISSING]), rel=1e-5)
