"""Where an estimator makes a promise, its operator must not merge features."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats
from sklearn.datasets import dump_svmlight_file

import cgpu
from bench.collisions import broken_pairs, expected_of_a_gaussian, texts
from cgpu.estimators import CountGaussProjection, SketchedSVC


@pytest.mark.parametrize("words", [1, 3])
@pytest.mark.parametrize("kind", ["countgauss", "countsketch"])
def test_auto_breaks_no_more_pairs_than_a_gaussian(words, kind):
    """Broken pairs are rare, and so nearly Poisson. A Gaussian passes the limit with probability 1e-4."""
    X, limit = texts(400, words, 3000), stats.poisson.isf(1e-4, 20 * expected_of_a_gaussian(400, 0.4))
    assert broken_pairs(partial(CountGaussProjection, kind=kind), X, 0.4, range(20)) <= limit < 10
    assert broken_pairs(partial(CountGaussProjection, kind=kind, nonzeros=1), X, 0.4, range(20)) > limit


@pytest.mark.filterwarnings("ignore:n_components=.* is above")
@pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 2), (3, 3), (100, 100), (120, 100)])
def test_a_projection_that_reduces_nothing_is_undone(m, n, rng):
    X = rng.standard_normal((9, n))
    for seed in range(10):
        model = CountGaussProjection(m, random_state=seed).fit(X)
        np.testing.assert_allclose(model.inverse_transform(model.transform(X)), X, atol=1e-8)


@pytest.mark.parametrize("options", [{"kind": "countsketch"}, {"buckets": 1}])
def test_a_choice_that_loses_rank_all_the_same_is_reported(options):
    with pytest.warns(UserWarning, match="loses a direction"):
        for seed in range(20):
            CountGaussProjection(2, random_state=seed, **options).fit(np.eye(2))


def test_the_svm_learns_one_feature_of_a_narrow_table(cli, tmp_path, rng):
    X = rng.standard_normal((4000, 60))
    y = X[:, 0] > 0
    scores = [
        SketchedSVC(random_state=0, nonzeros=nonzeros).fit(X[:2000], y[:2000]).score(X[2000:], y[2000:])
        for nonzeros in (None, 1)
    ]
    assert scores[0] > 0.95 > 0.8 > scores[1]
    dump_svmlight_file(np.eye(40).repeat(4, axis=0), np.arange(160) // 4 % 2, str(tmp_path / "X.svm"))
    command = "svm", tmp_path / "X.svm", "-m", 40, "-C", 100, "--folds", 4, "--seed", 0
    errors = [cli(*command, *flags)[1].splitlines()[2].split()[2] for flags in ([], ["--nonzeros", 1])]
    assert errors[0] == "0.00%" != errors[1]


@pytest.mark.parametrize("estimator", [CountGaussProjection, SketchedSVC])
def test_elsewhere_a_seed_gives_the_usual_operator(estimator):
    X, y = sp.eye_array(2, 21), [0, 1]
    assert estimator(20, random_state=4).fit(X, y).operator_ == cgpu.CountGauss(20, 21, seed=4)
    assert estimator(21, random_state=4, nonzeros=3).fit(X, y).operator_ == cgpu.CountGauss(21, 21, seed=4, nonzeros=3)
