"""`cgpu.configure`, and the three things that it settles."""

import io
import itertools
import logging
import re
import sys
import time
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import cgpu
from bench.cases import random_text
from cgpu._base import notes, progress
from cgpu._base.configuration import CONFIGURED
from cgpu._passes import Pass, home_of
from cgpu.backends._numba import tuning
from cgpu.backends._numba.runtime import threads
from cgpu.estimators import SeparableNMF, SketchedPCA, SketchedSVC
from tests.helpers import ROOT, random_sparse, run_python
from tests.optional import needs, optional

da = optional("dask.array")


def backend_of(X, backend=None):
    return home_of(X, backend).run(Pass(lambda part: [(part.backend.name, part.backend.deterministic)]))[0]


def test_an_argument_beats_it_and_it_beats_the_environment(monkeypatch):
    monkeypatch.setenv("CGPU_BACKEND", "numba")
    with cgpu.configure(backend="numpy"):
        assert (backend_of(np.eye(2)), backend_of(np.eye(2), "numba")) == (("numpy", False), ("numba", False))
        with cgpu.configure(deterministic=True):
            assert backend_of(np.eye(2)) == ("numpy", True)
        with cgpu.configure(backend=None):
            assert backend_of(np.eye(2)) == ("numba", False)
        assert backend_of(np.eye(2)) == ("numpy", False)
    assert backend_of(np.eye(2)) == ("numba", False)


def test_it_lasts_without_a_block_and_holds_for_every_thread():
    undo = cgpu.configure(backend="numba", deterministic=True)
    with undo, ThreadPoolExecutor(1) as pool:
        assert pool.submit(backend_of, np.eye(2)).result() == ("numba", True)


def test_a_lazy_product_keeps_what_held_when_it_was_made(caplog):
    X, T = da.ones((100, 3), chunks=50), cgpu.CountGauss(4, 100, seed=0)
    with cgpu.configure(backend="numba"):
        lazy = T @ X
    with cgpu.configure(backend="numpy"), caplog.at_level(logging.DEBUG, "cgpu"):
        np.testing.assert_allclose(lazy.compute(scheduler="sync"), T.toarray() @ np.ones((100, 3)))
    assert "project, " in caplog.text  # only numba has routes for that


@pytest.mark.parametrize("options", [{"backend": "gpu"}, {"deterministic": "yes"}, {"backend": "numba", "progress": 2}])
def test_a_bad_value_changes_nothing(options):
    before = repr(cgpu.configure())
    with pytest.raises((ValueError, TypeError), match=list(options)[-1]):
        cgpu.configure(**options)
    assert repr(cgpu.configure()) == before


def test_the_environment_is_read_in_one_place():
    sources = (path.read_text("utf-8") for path in (ROOT / "cgpu").rglob("*.py"))
    assert sum(len(re.findall(r"environ.*CGPU_BACKEND|environ\.get\(BACKEND_VARIABLE", text)) for text in sources) == 1


TEXT, Y = random_text(900, 700, 30, np.float32), np.arange(900) % 3
FITS = {
    "svd": lambda X: cgpu.linalg.svd(X, 5, 0)[2],
    "PCA": lambda X: SketchedPCA(5, random_state=0).fit_transform(X),
    "lstsq": lambda X: cgpu.linalg.lstsq(X[:, :60].astype(float), Y, 0).x,
    "NMF": lambda X: SeparableNMF(4, refine=True, random_state=0).fit_transform(X),
    "SVM": lambda X: SketchedSVC(C=0.01, refine=True, random_state=0).fit(X, Y).coef_,
}


@pytest.mark.parametrize("form", ["sparse", "dense"])
@pytest.mark.parametrize("name", FITS)
def test_deterministic_solvers_ignore_the_number_of_threads(monkeypatch, name, form):
    monkeypatch.setattr(tuning, "WORK_PER_THREAD", 2000)
    results = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "thread_limit", lambda count=count: count)
        with cgpu.configure(backend="numba", deterministic=True), threadpoolctl.threadpool_limits(count):
            results.append(FITS[name](TEXT if form == "sparse" else TEXT.toarray()))
    np.testing.assert_array_equal(*results)


def test_deterministic_solvers_ignore_the_order_of_a_gpus_threads(machine, monkeypatch):
    def results(reverse, deterministic):
        monkeypatch.setattr(machine, "reverse", reverse)
        with cgpu.configure(backend="cuda", deterministic=deterministic):
            return cgpu.linalg.lstsq(random_sparse(600, 20, 2000, "csr"), np.cos(np.arange(600)), 0).x

    np.testing.assert_array_equal(results(False, True), results(True, True))
    assert not np.array_equal(results(False, False), results(True, False))


@pytest.fixture
def stderr(monkeypatch):
    """Gives a function that puts a new standard error in place, where a bar would be drawn at once."""
    needs("tqdm")
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(progress, "_INTERVAL", 1e-6)

    def replace(is_terminal):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda: is_terminal
        return stream

    return replace


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("name", FITS)
def test_a_fit_shows_its_step_and_objective(stderr, name, backend):
    stream = stderr(is_terminal=True)
    with cgpu.configure(backend=backend):
        FITS[name](TEXT)
    assert re.search(rf"{name}: step \d+, (relative error|error|objective|residual) \d", stream.getvalue())


@pytest.mark.parametrize(
    ("place", "asked", "is_shown"),
    [("file", None, False), ("notebook", None, True), ("file", True, True), ("terminal", False, False)],
)
def test_where_a_bar_is_shown(stderr, monkeypatch, place, asked, is_shown):
    stream, shell = stderr(is_terminal=place == "terminal"), types.SimpleNamespace(kernel=object())
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    with cgpu.configure(progress=asked):
        FITS["svd"](TEXT)
    assert bool(stream.getvalue()) == is_shown


def test_a_bar_appears_during_one_long_call_and_not_for_a_short_one(stderr):
    stream = stderr(is_terminal=True)
    with progress.Progress("short", None, delay=3600) as bar:
        bar.step(1, "error", 0.5)
    with progress.Progress("long", None):
        for _ in range(6000):
            time.sleep(0 if stream.getvalue() else 0.01)
    assert "long" in stream.getvalue() and "short" not in stream.getvalue()


def test_buckets_in_the_place_of_a_seed_get_a_note(monkeypatch, caplog):
    monkeypatch.setattr(notes, "_causes_noted", set())
    cgpu.CountGauss(64, 100, seed=42), cgpu.CountGauss(64, 100, 64)
    assert not caplog.text
    assert cgpu.CountGauss(64, 100, 42).buckets == 42 and "seed=42" in caplog.text


def test_a_tolerance_of_zero_asks_for_all_digits(rng):
    X = rng.standard_normal((400, 300))
    np.testing.assert_allclose(cgpu.linalg.svd(X, 3, 0, tol=0)[1], np.linalg.svdvals(X)[:3], rtol=1e-13)


def test_certify_takes_a_backend_and_scan_has_a_type(tmp_path, rng):
    np.save(tmp_path / "X.npy", X := rng.random((200, 3)))
    scanned, T = cgpu.scan(tmp_path / "X.npy"), cgpu.CountGauss(8, 200, seed=0)
    assert isinstance(scanned, cgpu.Scan) and isinstance(scanned.T, cgpu.Scan)
    assert cgpu.certify(T, scanned, backend="numba").distortion == pytest.approx(cgpu.certify(T, X).distortion)
    with pytest.raises(ValueError, match="backend must be one of"):
        cgpu.certify(T, X, backend="gpu")


@pytest.mark.parametrize("endings", list(itertools.permutations(range(3))))
def test_blocks_of_different_threads_may_end_in_any_order(endings):
    before, backends = repr(cgpu.configure()), ["numpy", "numba", "cuda"]
    blocks = [cgpu.configure(backend=name).__enter__() for name in backends]
    for ended, block in enumerate(endings[:-1], 1):
        blocks[block].__exit__()
        assert CONFIGURED["backend"] == backends[max(endings[ended:])]
    blocks[endings[-1]].__exit__()
    assert repr(cgpu.configure()) == before


def test_a_block_may_end_between_another_threads_call_and_its_block():
    with cgpu.configure(backend="numpy"):
        later = cgpu.configure(backend="numba")
    assert CONFIGURED["backend"] is None
    with later:
        assert CONFIGURED["backend"] == "numba"
    assert CONFIGURED["backend"] is None


@pytest.mark.parametrize("fault", ["None", "broken", "closed"])
def test_a_bar_that_cannot_be_written_stops_nothing(fault):
    needs("tqdm")
    code = f"""
import faulthandler, os, sys, numpy as np, cgpu
from cgpu._base import progress
faulthandler.dump_traceback_later(120, exit=True)
progress._DELAY, (reader, writer) = 0, os.pipe()
broken, closed = os.fdopen(writer, "w"), open(os.devnull, "w")
os.close(reader), closed.close()
sys.stderr = {fault}
with cgpu.configure(progress=True):
    fits = [cgpu.nmf.factorize(np.eye(9) + 1, 2, refine=True, tol=0, max_iter=9) for _ in range(2)]
sys.stderr = sys.__stderr__
print(len(fits))
"""
    assert run_python(code) == "2"
