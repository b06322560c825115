"""A full disk, a signal or a limit on threads gives the right answer or a true error, and leaves nothing behind."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import cgpu
from cgpu._base.scratch import scratch_file
from cgpu._files import source, streams
from cgpu.backends._numba.runtime import threads
from tests.optional import optional

pd = optional("pandas")

resource = pytest.importorskip("resource")


@contextlib.contextmanager
def room_for(size, *, for_a_moment=False):
    """The system refuses to let any file grow past that size; maybe only once."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = (lambda *_: resource.setrlimit(resource.RLIMIT_FSIZE, usual)) if for_a_moment else signal.SIG_IGN
    before = signal.signal(signal.SIGXFSZ, handler)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        signal.signal(signal.SIGXFSZ, before)


WRITERS = {
    "X.csv": lambda path, X: np.savetxt(path, X, delimiter=","),
    "X.mtx": lambda path, X: scipy.io.mmwrite(path, sp.coo_array(X)),
    "X.parquet": lambda path, X: pd.DataFrame(X).add_prefix("c").to_parquet(path),
}


@pytest.mark.parametrize("for_a_moment", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_a_full_temporary_folder(tmp_path, monkeypatch, rng, name, for_a_moment):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread can handle signals")
    monkeypatch.setattr(source, "PART_BYTES", 20_000)
    monkeypatch.setattr("cgpu._base.notes.LOGGER.disabled", True)
    WRITERS[name](tmp_path / name, X := rng.random((150, 35)))
    scanned, expected, failures = cgpu.scan(tmp_path / name), np.linalg.svdvals(X - X.mean(0))[:2], 0
    for size in [0, *range(4096, 150_000, 16_384)]:
        try:
            with room_for(size, for_a_moment=for_a_moment):
                values = cgpu.linalg.svd(scanned, 2, 0, center=True, backend="numpy")[1]
        except OSError as error:
            assert f"temporary file in {tempfile.gettempdir()}" in str(error) and "TMPDIR" in str(error)
            failures += 1
        else:
            np.testing.assert_allclose(values, expected)
    assert failures < 11
    if not for_a_moment:  # only the copy of parsed text can be done without
        assert (failures > 0) == (name != "X.csv")


def test_a_temporary_file_that_was_cut_is_not_read(tmp_path):
    with scratch_file(tmp_path, named=True) as file:
        stored = file.store(np.arange(6.0).reshape(2, 3).T)
        assert file.fetch(stored).tolist() == [[0, 3], [1, 4], [2, 5]]
        os.truncate(file.path, 40)
        for read in (file.fetch, file.mapped):
            with pytest.raises(OSError, match=f"could not read a temporary file in {tmp_path}"):
                read(stored)
    assert not os.listdir(tmp_path) and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_copy_of_a_pipe(tmp_path, number):
    command = [sys.executable, "-m", "cgpu", "sketch", "-", "-m", "4", "-o", tmp_path / "out.npy"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, preexec_fn=lambda: signal.signal(number, 0)) as child:
        child.stdin.write(b"1,2,3\n" * 300_000)
        child.stdin.flush()
        assert os.listdir(tmp_path)
        child.send_signal(number)
        assert child.wait(60) == -number
    assert not os.listdir(tmp_path)


def refuse_thread(_):
    raise RuntimeError("can't start new thread")


def test_text_is_parsed_where_no_thread_can_start(tmp_path, monkeypatch, rng):
    np.savetxt(tmp_path / "X.csv", X := rng.random((300, 4)), delimiter=",")
    monkeypatch.setattr(streams, "CHUNK_CHARACTERS", 2000)
    monkeypatch.setattr(threading.Thread, "start", refuse_thread)
    np.testing.assert_array_equal(cgpu.load(tmp_path / "X.csv"), X)


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_limit", lambda: 2)


def test_a_helper_whose_submission_failed_is_waited_for(monkeypatch, two_threads):
    """A pool queues its work before it tries to start a thread, so one that it has already may take it."""
    pool, has_begun = threads._pool(), threading.Event()

    class Full:
        def submit(self, work):
            pool.submit(work)
            has_begun.wait(60)
            refuse_thread(None)

    monkeypatch.setattr(threads, "_pool", Full)
    assert threads.run(lambda pause: has_begun.set() or time.sleep(pause) or pause, [0.2, 0]) == [0.2, 0]


def test_an_interrupt_stops_the_other_threads(two_threads):
    both, steps = threading.Barrier(2), []

    def work(_):
        both.wait(60)
        if threading.current_thread() is caller:
            raise KeyboardInterrupt
        for step in threads.interruptible(range(5000)):
            steps.append(step)
            time.sleep(0.001)

    caller = threading.current_thread()
    with pytest.raises(KeyboardInterrupt):
        threads.run(work, [0, 1])
    count = len(steps)
    time.sleep(0.02)
    assert len(steps) == count < 5000


def test_brief_kernel_calls_give_the_same_bits(monkeypatch):
    from cgpu.backends._numba import tuning
    from cgpu.estimators import SketchedSVC

    X = sp.random_array((400, 60), density=0.1, format="csr", rng=0)

    def results():
        fit = cgpu.nmf.factorize(X.T, 5, seed=0, refine=True, backend="numba")
        model = SketchedSVC(refine=True, backend="numba", random_state=0).fit(X, np.arange(400) % 3)
        return fit.H, model.coef_, cgpu.linalg.leverage_scores(X, seed=0, backend="numba")

    expected = results()
    monkeypatch.setattr(tuning, "LONGEST_KERNEL", 3000)
    for result, before in zip(results(), expected, strict=True):
        np.testing.assert_array_equal(result, before)
