"""Pickles of an earlier release keep loading, and new ones do not depend on the layout."""

import inspect
import io
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from sklearn.base import clone

import cgpu
from tests.fixtures.make_estimator_pickles import answer_of
from tests.fixtures.make_pickles import answers, public_objects
from tests.helpers import ROOT
from tests.optional import needs

needs("matplotlib")  # the pickles name the functions of cgpu.plots
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


class _ScaledByScipy:
    """Stands for `2 * T`, which is SciPy's own object. SciPy 1.18 cannot load those that earlier versions pickled."""

    def __setstate__(self, state):
        self.shape, (self.operator, self.factor) = state["shape"], state["args"]

    def __matmul__(self, X):
        return (self.factor * self.operator) @ X


class _OnlyOursAreHeldToThePromise(pickle.Unpickler):
    def find_class(self, module, name):
        return _ScaledByScipy if name == "_ScaledLinearOperator" else super().find_class(module, name)


def stored(release):
    """The data, the objects and their answers."""
    with (ROOT / f"tests/fixtures/objects-{release}.pickle").open("rb") as file:
        return _OnlyOursAreHeldToThePromise(file).load()


def assert_same_answers(X, objects, expected):
    for answer, before in zip(answers(X, objects), expected, strict=True):
        np.testing.assert_allclose(answer, before, atol=1e-10)


def test_every_object_of_release_67b96b5():
    X, objects, expected = stored("67b96b5")
    assert_same_answers(X, objects, expected)
    assert objects["names"].items() <= public_objects()[1]["names"].items()
    assert objects["fitted"][2].operator_ == cgpu.CountGauss(256, 6, seed=1)
    for estimator in objects["fitted"] + objects["unfitted"]:
        assert clone(estimator).nonzeros is None
    objects["accumulator"].add(X[25:], 25)
    np.testing.assert_allclose(objects["accumulator"].result(), objects["operators"][0] @ X)


def test_every_object_of_release_77c62a3_and_the_same_seeds_today():
    X, objects, expected = stored("77c62a3")
    assert_same_answers(X, objects, expected)
    today = public_objects()[1]
    today["least squares"] = replace(today["least squares"], iterations=1)  # it may refine once more than it did
    refined = today["refined"][1]  # it now runs to convergence, and so fits X at least as well
    errors = [
        np.linalg.norm(X - W @ each.components_)
        for W, each in ((refined.transform(X), refined), (expected[-2], objects["refined"][1]))
    ]
    assert 0.99 * errors[1] < errors[0] <= errors[1]
    today["refined"], expected = today["refined"][::2], [*expected[:-2], expected[-1]]
    assert_same_answers(X, today, expected)
    pca = objects["refined"][0]
    assert pca.scale_ is None and not clone(pca).scale and pca.inverse_transform(pca.transform(X)).shape == X.shape


@pytest.mark.parametrize("release", ["1fa1835", "bbbad1c"])
def test_every_estimator_of_a_later_release(release):
    """Weights for fixed components are now solved more accurately, so those may differ a little."""
    X, models = pickle.loads((ROOT / f"tests/fixtures/estimators-{release}.pickle").read_bytes())
    for model, expected in models:
        tolerance = 0.02 if getattr(model, "beta_loss", "") == "kullback-leibler" else 1e-6
        np.testing.assert_allclose(answer_of(model, X), expected, atol=tolerance * np.abs(expected).max())
        assert clone(model).get_params().keys() == model.get_params().keys()
        if isinstance(model, cgpu.estimators.ConsensusNMF):
            np.testing.assert_array_equal(model.select(model.n_components_).components_, model.components_)
            with pytest.raises(ValueError, match="fit it again"):
                model.select(5 - model.n_components_)


def test_new_pickles_name_public_paths_only(tmp_path):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if (module, name) == ("pkgutil", "resolve_name"):
                return lambda path: self.find_class(*path.split(":"))
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    X, objects = public_objects()
    np.save(tmp_path / "X.npy", X)
    objects["scan"] = cgpu.scan(tmp_path / "X.npy").T
    assert_same_answers(X, Recorder(io.BytesIO(pickle.dumps(objects))).load(), answers(X, objects))
    assert {name for name in named if name.startswith("cgpu")} == set(objects["names"])
    assert pickle.loads(pickle.dumps(objects["operators"][0], protocol=0)) == objects["operators"][0]


class OwnSketch(cgpu.CountSketch):
    pass


def test_a_users_subclass_keeps_its_own_name():
    assert pickle.loads(pickle.dumps(OwnSketch)) is OwnSketch


def test_every_public_name_has_its_source():
    for path, public in public_objects()[1]["names"].items():
        assert re.search(rf"^(class|def) {path.rpartition('.')[2]}\b", inspect.getsource(public), re.MULTILINE)
