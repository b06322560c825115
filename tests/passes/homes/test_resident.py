"""What whole algorithms ask of a device: uploads, launches, waits, atomics and memory."""

import gc
import traceback

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from bench.algorithms import ALGORITHMS, count, on_a_small_device, size_of
from bench.cases import random_csr, random_text
from bench.homes import mixtures
from cgpu._passes import Pass
from cgpu.estimators import NMF, LinearSVC, SeparableNMF, SketchedPCA
from cgpu.linalg import leverage_scores, lstsq, svd
from cgpu.linalg._svd import front
from cgpu.nmf import factorize
from cgpu.nmf._solvers.stopping import WINDOW

X = mixtures(3000, 24, 8, noise=0.3).astype(np.float32)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_host_matrix_goes_up_once_and_is_freed(machine, name):
    before = machine.used
    counts = count(machine, lambda: ALGORITHMS[name](X) is None)[1]
    assert X.nbytes <= counts.up < 1.25 * X.nbytes and machine.used <= before


@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_so_does_a_file(machine, tmp_path, suffix):
    stored = X if suffix == "npy" else sp.csr_array(X)
    (np.save if suffix == "npy" else sp.save_npz)(path := tmp_path / f"X.{suffix}", stored)
    (_, values, _), counts = count(machine, lambda: svd(cgpu.scan(path), 3, 0, backend="cuda"))
    np.testing.assert_allclose(values, np.linalg.svdvals(X)[:3], rtol=1e-4)
    assert counts.up < 1.1 * size_of(stored)


def test_all_is_freed_while_an_error_is_still_held(machine):
    spoilt = np.where(np.arange(len(X))[:, None] == 2999, np.nan, X)
    gc.collect()
    before = machine.used
    with pytest.raises(ValueError, match="NaN at row 2999") as held:
        SketchedPCA(2, backend="cuda").fit(spoilt)
    assert machine.used <= before
    frames = traceback.extract_tb(held.value.__traceback__)
    assert {"principal_components", "moments", "check_entries"} <= {frame.name for frame in frames}
    assert frames[-1].line.startswith("raise NotFinite(")


def test_an_error_keeps_its_cause(machine, monkeypatch):
    def failing(home, *_, **__):
        try:
            home.run(Pass(lambda part: {}[part.matrix.shape]))
        except KeyError as error:
            raise RuntimeError("from a driver") from error

    monkeypatch.setattr(front, "triplets", failing)
    gc.collect()
    before = machine.used
    with pytest.raises(RuntimeError) as held:
        svd(X, 2, 0, backend="cuda")
    assert machine.used <= before and "{}[part.matrix.shape]" in "".join(traceback.format_exception(held.value))


def test_running_out_of_memory_midway_falls_back_to_pieces(machine, cupy, monkeypatch):
    homes, triplets = [], front.triplets

    def greedy(home, *rest, **options):
        homes.append(type(home).__name__)
        return cupy.empty(2 * machine.capacity, bool) if len(homes) == 1 else triplets(home, *rest, **options)

    monkeypatch.setattr(front, "triplets", greedy)
    U, values, Vt = svd(X, 24, 0, backend="cuda")
    np.testing.assert_allclose(U * values @ Vt, X, atol=1e-4)
    assert homes == ["MemoryHome", "PartlyResidentHome"]


@pytest.mark.parametrize("form", [np.asarray, np.transpose, sp.csc_array])
def test_a_device_of_half_the_size_keeps_a_part(machine, form):
    given = form(mixtures(6000, 24, 3, noise=0.3))
    (_, values, _), sent = on_a_small_device(
        machine, size_of(given) // 2, lambda: svd(given, 2, 0, iterations=1, oversampling=2, tol=0.5, backend="cuda")
    )
    np.testing.assert_allclose(values, svd(given, 2, 0, iterations=1, oversampling=2, tol=0.5, backend="numpy")[1])
    assert len(sent) == 4 and 0 < max(sent[1:]) < 0.75 * size_of(given)


def _nmf(loss):
    options = {"init": "random", "beta_loss": loss, "tol": 0, "max_iter": 6, "random_state": 0}
    return lambda X, backend: NMF(4, backend=backend, **options).fit(X).components_


def _svm(X, backend):
    return LinearSVC(C=0.01, tol=1e-7, backend=backend).fit(X, X[:, :3].argmax(axis=1)).coef_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("fit", [_nmf("frobenius"), _nmf("kullback-leibler"), _svm], ids=["frobenius", "KL", "SVM"])
@pytest.mark.slow
def test_weights_and_margins_that_outgrow_the_device_wait_on_the_host(machine, fit):
    """A pass would otherwise start again, and NMF would find its weights afresh and so take another path."""
    tall = mixtures(12000, 12, 4, noise=0.3)
    found, sent = on_a_small_device(machine, tall.nbytes * 2 // 3, lambda: fit(tall, "cuda"))
    expected = fit(tall, "numpy")
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())
    assert max(sent) <= 1.01 * tall.nbytes


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("k", [3, 12])
def test_an_iteration_takes_few_launches_and_waits(machine, monkeypatch, k, sparse):
    def after(sweeps):
        options = {"backend": "cuda", "refine": True, "tol": 0, "max_iter": sweeps}
        result, counts = count(machine, lambda: factorize(given, k, "spa", seed=0, **options))
        assert result.sweeps == sweeps
        return np.array([counts.launches, counts.waits])

    given = random_text(90, 60, 12, np.float32)
    given = given if sparse else given.toarray()
    launches, waits = (after(3 * WINDOW) - after(WINDOW)) / (2 * WINDOW)  # two windows, with their stopping tests
    assert launches <= 25 and 1 <= waits <= 1.6


@pytest.mark.parametrize(
    "solve", [lambda A: lstsq(A, np.ones(A.shape[0]), 0), leverage_scores], ids=["lstsq", "leverage"]
)
def test_sparse_least_squares_needs_few_atomics(machine, monkeypatch, solve):
    monkeypatch.setenv("CGPU_BACKEND", "cuda")
    A = random_csr(np.full(1500, 6), 128, np.float32)
    assert count(machine, lambda: solve(A))[1].global_atomics < 8 * A.nnz


def test_a_sparse_svd_gathers_both_ways(machine):
    text = random_text(300, 260, 25, np.float32)
    (_, values, _), counts = count(machine, lambda: svd(text, 4, 0, iterations=2, tol=0.5, backend="cuda"))
    assert values[0] == pytest.approx(np.linalg.norm(text.toarray(), 2), rel=1e-4)
    assert counts.global_atomics < 2 * text.nnz  # the other layout takes one for each entry


@pytest.mark.parametrize(
    "options", [{}, {"selection": "xray", "sum_to_one": True}, {"selection": "votes"}, {"refine": True}], ids=str
)
def test_the_samples_of_an_nmf_stay_on_the_device(machine, cupy, options):
    def moved(samples):
        given = cupy.asarray(mixtures(16, samples, 3).T)
        counts = count(machine, lambda: SeparableNMF(3, projections=8, random_state=0, **options).fit(given))[1]
        return counts.up + counts.down

    assert moved(4000) - moved(2000) < 0.05 * 2000 * 16 * 8
