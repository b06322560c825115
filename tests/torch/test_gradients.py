"""Whole-model gradients, and the real TRAK."""

import itertools
import pickle

import numpy as np
import pytest

import cgpu
from tests.helpers import assert_close

torch = pytest.importorskip("torch")

from bench.gradients import trak_scores  # noqa: E402
from cgpu.torch import TrakProjector, _gradients, project_gradients  # noqa: E402


@pytest.fixture
def grads():
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(30, 20), torch.nn.Tanh(), torch.nn.Linear(20, 1))
    parameters = {name: parameter.detach() for name, parameter in model.named_parameters()}
    loss = lambda parameters, x: torch.func.functional_call(model, parameters, x).square().sum()  # noqa: E731
    return torch.vmap(torch.func.grad(loss), (None, 0))(parameters, torch.randn(5, 30))


def joined(grads):
    return torch.cat([gradient.to_dense().reshape(len(gradient), -1).double() for gradient in grads], 1).numpy()


@pytest.mark.parametrize(
    "T",
    [
        cgpu.CountGauss(8, 641, seed=0),
        cgpu.CountGauss(8, 641, 2**50, 0, nonzeros=2),
        cgpu.Gaussian(3, 641, 0),
    ],
)
def test_as_if_flattened_and_joined(T, grads):
    for given in (grads, list(grads.values())):
        assert_close(project_gradients(T, given).numpy(), joined(grads.values()) @ T.toarray().T)


@pytest.mark.parametrize("most_copied", [1, 30, 200])
def test_any_strides_dtypes_and_layouts(monkeypatch, most_copied):
    monkeypatch.setattr(_gradients, "_LEAST_COPY", most_copied)
    torch.manual_seed(0)
    grads = [
        torch.randn(3, 4, 5, 6).permute(0, 3, 1, 2),
        torch.randn(3).bfloat16(),
        torch.randn(7, 3).half().T,
        torch.randn(3, 0),
        torch.randn(3, 2, 4).clamp(min=0).to_sparse(),
    ]
    T = cgpu.CountGauss(5, 136, seed=0)
    assert_close(project_gradients(T, grads).numpy(), joined(grads) @ T.toarray().T)


def test_they_are_never_joined_or_copied_whole(monkeypatch):
    grads, storages, apply = [torch.randn(8, 300, 1000).mT, torch.randn(8, 100, 1000)], {}, _gradients.apply_on

    def noting(backend, T, x):
        storages[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
        return apply(backend, T, x)

    monkeypatch.setattr(_gradients, "apply_on", noting)
    project_gradients(cgpu.CountGauss(16, 400_000, seed=0), grads)
    assert storages.pop(grads[1].data_ptr()) == grads[1].nbytes
    assert sum(storages.values()) < 0.05 * sum(gradient.nbytes for gradient in grads)


def test_bad_gradients_are_named(grads):
    T = cgpu.CountGauss(8, 641, seed=0)
    spoilt = grads["2.weight"].clone()
    spoilt[3, 0, 7] = torch.nan
    for change, message in [
        ({"2.weight": spoilt}, "'2.weight' has NaN in example 3"),
        ({"extra": torch.ones(5, 2)}, "643 values for each example, but the operator takes 641"),
        ({"2.bias": torch.ones(4, 1)}, "'2.bias' has a batch of 4, but '0.weight' one of 5"),
        ({"2.bias": None}, "'2.bias' must be a tensor"),
    ]:
        for project in (
            lambda given: project_gradients(T, given),
            lambda given: TrakProjector(641, 8, 0).project(given, 0),
        ):
            with pytest.raises((ValueError, TypeError), match=message):
                project(grads | change)


def test_the_projector_has_traks_scale_and_an_operator_for_each_model():
    projector, identity = TrakProjector(3000, 200, 7), torch.eye(3000)
    first, other, again = (projector.project(identity, model_id) for model_id in (0, 1, 0))
    assert first.std() == pytest.approx(1, abs=0.02) and torch.equal(first, again)
    assert abs(np.corrcoef(first.ravel(), other.ravel())[0, 1]) < 0.02
    assert len(pickle.dumps(projector)) < 300 and torch.equal(
        pickle.loads(pickle.dumps(projector)).project(identity, 0), first
    )


def test_g_is_kept_until_it_is_freed(monkeypatch, grads):
    drawn, draw = [], cgpu.Gaussian._columns
    monkeypatch.setattr(cgpu.Gaussian, "_columns", lambda *given: drawn.append(1) or draw(*given))
    projector = TrakProjector(641, 8, 0)
    for _ in range(3):
        projector.project(grads, 0)
    assert len(drawn) == 1
    projector.free_memory()
    projector.project(grads, 0)
    assert len(drawn) == 2


@pytest.mark.filterwarnings("ignore")
def test_trak_scores_agree_as_well_as_two_seeds_of_its_own_projector(tmp_path):
    """Single correlations vary by about 0.007, so the margin of 0.02 between their means is over 4 deviations."""
    pytest.importorskip("trak")
    theirs, ours = ([trak_scores(tmp_path, kind, seed) for seed in range(3)] for kind in ("basic", "cgpu"))

    def agreement(pairs):
        return np.mean([np.corrcoef(first.ravel(), second.ravel())[0, 1] for first, second in pairs])

    among_theirs = agreement(itertools.combinations(theirs, 2))
    assert agreement(itertools.product(ours, theirs)) > among_theirs - 0.02 > 0.15
    assert 0.5 < np.std(ours) / np.std(theirs) < 2  # entries of variance 1/m would give 1/256
    assert agreement(itertools.product([trak_scores(tmp_path, "cgpu", 0, proj_dim=32)], theirs)) < among_theirs - 0.02
