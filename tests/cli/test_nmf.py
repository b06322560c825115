import numpy as np
import pytest

from bench.synthetic import separable
from cgpu.nmf import factorize
from tests.optional import optional

plots = optional("cgpu.plots")

images = optional("matplotlib.image")


def test_the_command_saves_the_factors_and_a_picture(cli, tmp_path):
    X, anchors = separable(3, 0, (40, 20))
    np.save(tmp_path / "X.npy", X.T - 5)
    command = "nmf", tmp_path / "X.npy", "--transpose", "-o", tmp_path / "r.npz", "--plot", tmp_path / "r.png"
    status, _, error = cli(*command)
    assert status == 1 and "shift it" in error and not (tmp_path / "r.npz").exists()
    status, out, _ = cli(*command, "--shift", 5, "--seed", 3)
    saved = np.load(tmp_path / "r.npz")
    assert status == 0 and "3 anchors among 20 columns, seed 3" in out and set(saved["anchors"]) == anchors
    np.testing.assert_allclose(saved["W"] @ saved["H"], X)
    assert images.imread(tmp_path / "r.png").std() > 0


def test_kronecker(cli, tmp_path):
    np.save(tmp_path / "A.npy", separable(2, 0, (999, 4))[0])
    status, out, _ = cli("nmf", tmp_path / "A.npy", "--kronecker", "--seed", 0, "--plot", tmp_path / "r.svg")
    assert status == 0 and "4 anchors among 16 columns" in out


def test_the_pictures_show_the_result():
    X, _ = separable(4, 0, (40, 20), noise=0.01)
    result = factorize(X, 4, seed=0)
    scree, errors, weights = plots.plot_factorization(X, result).axes[:3]
    assert sum(bar.get_height() for bar in scree.patches) == result.votes.sum()
    curve = errors.lines[0].get_ydata()
    assert (np.diff(curve) < 0).all() and curve[-1] == pytest.approx(result.relative_error)
    np.testing.assert_array_equal(weights.images[0].get_array(), result.H[np.argsort(result.anchors)])
