import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file, make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC

from bench.cases import corpus, svm_objective
from cgpu._cli import matrices
from cgpu.estimators import SketchedSVC


def problem(classes, samples=150, features=40):
    return make_classification(samples, features, n_informative=8, n_classes=classes, random_state=0)


def optimum(X, y, weights=None, **options):
    return LinearSVC(dual=False, tol=1e-12, max_iter=10_000, **options).fit(X, y, sample_weight=weights)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.slow
def test_every_backend(place, form):
    X, y = problem(3, 50, 12)
    model = SketchedSVC(4, C=0.05, refine=True, backend=place.backend, random_state=0).fit(place.put(form(X)), y)
    assert svm_objective(model, X, y, 0.05) < (1 + 1e-4) * svm_objective(optimum(X, y, C=0.05), X, y, 0.05)
    np.testing.assert_allclose(model.decision_function(place.put(X)), X @ model.coef_.T + model.intercept_)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("class_weight", [None, {0: 5, 1: 0.5}])
@pytest.mark.parametrize("form", [np.asfortranarray, sp.csr_array, sp.coo_array])
def test_it_reaches_linear_svcs_optimum(classes, class_weight, form, rng):
    (X, y), weights = problem(classes), rng.random(150) * (rng.random(150) < 0.9)
    model = SketchedSVC(8, refine=True, tol=1e-11, class_weight=class_weight, random_state=0)
    model = pickle.loads(pickle.dumps(model.fit(form(X), y, weights)))
    expected = optimum(X, y, weights, class_weight=class_weight)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("scales", "offset", "C", "features"),
    [
        (np.geomspace(1e-2, 1e4, 40), 0, 1, 40),
        (1, 1e3, 1, 40),
        (1, 0, 1e4, 400),
        (1e-6, 0, 1, 40),
        (0, 0, 1, 40),
    ],
)
@pytest.mark.filterwarnings("error:training stopped", "ignore:Liblinear")
def test_hard_scalings(dtype, scales, offset, C, features):
    X, y = problem(2, features=features)
    X = (X * scales + offset).astype(dtype)
    model = SketchedSVC(C=C, refine=True, random_state=0).fit(X, y)
    assert svm_objective(model, X, y, C) < (1 + 1e-4) * svm_objective(optimum(X, y, C=C), X, y, C)


def test_squares_that_overflow_float64_are_refused():
    X, y = problem(2)
    with pytest.raises(ValueError, match="scale the features"):
        SketchedSVC(refine=True).fit(1e170 * X, y)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("scale", [1e3, 1e6, 1e9, 1e20])
def test_huge_separable_features_get_the_hard_margin(scale, dtype):
    """The squares of the largest overflow float32. At these scales the intercept costs too much to be used."""
    X, y = make_classification(100, 40, n_redundant=0, random_state=0)
    signed = X * (2 * y - 1)[:, None]
    # The shortest w with margins of at least 1, by Lawson and Hanson's reduction to nonnegative least squares.
    system, target = np.vstack([signed.T, np.ones(len(X))]), np.eye(X.shape[1] + 1)[-1]
    residual = system @ scipy.optimize.nnls(system, target)[0] - target
    model = SketchedSVC(refine=True, max_iter=1000).fit((scale * X).astype(dtype), y)
    np.testing.assert_allclose(model.decision_function(scale * X), X @ -residual[:-1] / residual[-1], atol=0.05)


def test_a_hard_margin_that_rounding_hides_gives_a_warning():
    """Rounding to float32 makes the redundant features barely independent."""
    X, y = problem(2)
    with pytest.warns(ConvergenceWarning, match="scale the features"):
        model = SketchedSVC(refine=True).fit((1e9 * X).astype("f4"), y)
    assert model.score(1e9 * X, y) == 1


def test_stopping_at_max_iter_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        assert SketchedSVC(refine=True, max_iter=1).fit(*problem(2)).n_iter_ == 1


@pytest.mark.parametrize("options", [{"C": 0}, {"tol": -1}, {"max_iter": 0}, {"refine": "yes"}])
def test_bad_arguments(options):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))} must be"):
        SketchedSVC(**{"refine": True, **options}).fit(*problem(2))


def test_real_text(data):
    X, y = corpus("k1b")
    model = SketchedSVC(refine=True, random_state=0).fit(X, y)
    assert svm_objective(model, X, y) < (1 + 1e-4) * svm_objective(LinearSVC().fit(X, y), X, y)


def test_the_command_shows_all_three_and_streams(cli, tmp_path, monkeypatch, caplog):
    X, y = problem(3, 1600)
    dump_svmlight_file(X, y, str(tmp_path / "X.svm"))
    command = "svm", tmp_path / "X.svm", "-m", 2, "--folds", 3, "--seed", 0, "--refine", "--classes", 0, 2

    def errors():
        return {row[0]: float(row[2][:-1]) for row in map(str.split, cli(*command)[1].splitlines()[2:])}

    loaded = errors()
    assert abs(loaded["refined"] - loaded["unprojected"]) < 2 < loaded["countgauss"] - loaded["refined"]
    assert "the sketch alone is not enough" in caplog.text
    monkeypatch.setattr(matrices, "_LARGEST_LOADED", 0)
    assert errors() == pytest.approx({name: loaded[name] for name in ("countgauss", "refined")}, abs=0.3)
