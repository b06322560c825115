"""Each stream's work is held back until something waits for it, so a missing wait gives a wrong result."""

import gc
import importlib
import inspect
import re
import time
import weakref

import numpy as np
import pytest

import cgpu
from cgpu._base.matrix import Dense
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.runtime import sources
from tests.gpusim.machine import KernelFault
from tests.helpers import assert_close, dense, random_sparse
from tests.places import PLACES

X = np.random.default_rng(0).standard_normal((700, 9))
T = cgpu.CountGauss(6, 700, seed=0)


def test_the_simulator_holds_work_back(cupy, machine):
    source, first, second = cupy.zeros(4), *(cupy.cuda.Stream(non_blocking=True) for _ in range(2))
    with machine.delaying():
        with first:
            source += 1
        with second:
            assert source.get().tolist() == [0] * 4
            second.wait_event(first.record())
            assert source.get().tolist() == [1] * 4
        with cupy.cuda.Stream():  # a blocking one, for which the default stream waits
            source += 1
        assert source.get().tolist() == [2] * 4


@pytest.mark.parametrize("sparse", [False, True])
def test_a_stream_that_is_not_the_default(cupy, machine, sparse):
    host = random_sparse(700, 9, 900) if sparse else X
    on_device = PLACES["cuda"].put(host)
    with machine.delaying(), cupy.cuda.Stream(non_blocking=True):
        values = on_device.data if sparse else on_device
        values *= 2
        result = T.T.apply(T.apply(on_device, check_finite=False), check_finite=False)
        assert_close(result.get(), 2 * T.toarray().T @ T.toarray() @ dense(host))


class Producer:
    """Another library's array. It is filled on that library's stream, where its memory is reused too."""

    def __init__(self, cupy, stream):
        self.stream = stream
        with stream:
            self.array = cupy.zeros(X.shape)
            self.array += cupy.asarray(X)

    def __dlpack__(self, **options):
        with self.stream:
            return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


def multiply_what_is_lent(cupy, machine):
    theirs, ours = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
    with machine.delaying(), ours:
        producer = Producer(cupy, theirs)
        lent = weakref.ref(producer.array)
        result = T.apply(producer, check_finite=False)
        del producer
        deadline = time.monotonic() + 60
        while lent() is not None:
            assert time.monotonic() < deadline, "the memory was never given back"
            time.sleep(0.01)
        theirs.synchronize()
        assert_close(result.get(), T.toarray() @ X)


def upload_in_pieces(cupy, machine):
    with pytest.MonkeyPatch.context() as patch, machine.delaying(), cupy.cuda.Stream(non_blocking=True):
        patch.setattr(tuning, "LARGEST_UPLOAD", 1024)
        for host in (X, np.asfortranarray(X), random_sparse(700, 9, 5000)):
            assert_close(T.apply(host, backend="cuda"), T.toarray() @ dense(host))


def upload_into_a_block_still_in_use(cupy, machine):
    """CuPy's pool hands out a freed block at once, trusting that its next use is on the same stream."""
    from cgpu.backends._cuda.runtime import uploads

    with (
        machine.delaying(),
        cupy.cuda.Stream(non_blocking=True),
        cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc),
    ):
        cupy.full(X.shape, 7.0)
        [piece] = (piece.values.copy() for *_, piece in uploads.uploaded([(0, 0, Dense(X))]))
        np.testing.assert_array_equal(piece.get(), X)


def use_each_piece_at_once(cupy, machine):
    from cgpu.backends._cuda.runtime import uploads

    with machine.delaying(), cupy.cuda.Stream(non_blocking=True):
        for scale, _, piece in uploads.uploaded((scale, 0, Dense(scale * X)) for scale in range(4)):
            np.testing.assert_array_equal(piece.values.get(), scale * X)


def abandon_an_upload(cupy, machine):
    from cgpu.backends._cuda.runtime import uploads

    with machine.delaying(), cupy.cuda.Stream(non_blocking=True) as stream:
        pieces = uploads.uploaded([(0, 0, Dense(X))] * 3)
        next(pieces)
        pieces.close()
        stream.synchronize()


SCENARIOS = [
    multiply_what_is_lent,
    upload_in_pieces,
    use_each_piece_at_once,
    upload_into_a_block_still_in_use,
    abandon_an_upload,
]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_with_every_wait(cupy, machine, scenario):
    scenario(cupy, machine)


def test_the_next_copy_is_queued_before_the_present_kernel_from_pinned_memory(machine, monkeypatch):
    monkeypatch.setattr(tuning, "LARGEST_UPLOAD", 2100)
    with machine.recording() as calls:
        cgpu.CountSketch(6, 700, seed=0).apply(X, backend="cuda")
    steps = [call for call in calls if call[:2] == ("copy", "hd") or "scatter" in str(call)]
    assert [call[0] for call in steps] == [
        "copy",
        "copy",
        "kernel",
        "copy",
        "kernel",
        "copy",
        "kernel",
        "kernel",
    ]
    assert all(call[3] == "pinned" and call[4] != steps[2][2] for call in steps if call[0] == "copy")


_WAIT = re.compile(r"[\w.]+\.(synchronize|wait_event|record)\(.*?\)(?=\s)")
WAITS = [
    (path.stem, match.start(), match.end())
    for path in sorted((sources._PACKAGE / "backends/_cuda/runtime").glob("*.py"))
    for match in _WAIT.finditer(path.read_text(encoding="utf-8"))
    if "Event(" not in match[0]
]


@pytest.mark.parametrize(("name", "start", "stop"), WAITS)
def test_removing_a_wait_is_caught(cupy, machine, monkeypatch, name, start, stop):
    module = importlib.import_module(f"cgpu.backends._cuda.runtime.{name}")
    text, mutated = inspect.getsource(module), dict(vars(module))
    exec(f"{text[:start]}pass{text[stop:]}", mutated)
    for function in ("uploaded", "_wait_and_drop"):
        if function in mutated:
            monkeypatch.setattr(module, function, mutated[function])
    importlib.import_module("cgpu.backends._cuda.streamed")
    monkeypatch.setattr(
        "cgpu.backends._cuda.streamed.uploaded",
        importlib.import_module("cgpu.backends._cuda.runtime.uploads").uploaded,
    )
    with pytest.raises((AssertionError, KernelFault, ValueError)), np.errstate(all="ignore"):
        for scenario in SCENARIOS:
            scenario(cupy, machine)
    gc.collect()


def test_all_the_waits_were_found():
    everywhere = (sources._PACKAGE / "backends/_cuda").rglob("*.py")
    found = [match[0] for path in everywhere for match in _WAIT.finditer(path.read_text(encoding="utf-8"))]
    assert len([each for each in found if "Event(" not in each]) == len(WAITS) >= 8


def lend_from_the_second_gpu(cupy):
    """Returns once the memory has been given back."""
    with cupy.cuda.Device(1):
        producer = Producer(cupy, cupy.cuda.Stream.null)
    lent, deadline = weakref.ref(producer.array), time.monotonic() + 60
    T.apply(producer, check_finite=False)
    del producer
    while lent() is not None:
        assert time.monotonic() < deadline, "the memory was never given back"
        time.sleep(0.01)


def test_the_lending_thread_keeps_off_other_gpus(cupy, machine):
    machine.contexts.clear()
    lend_from_the_second_gpu(cupy)
    assert {device for thread, device in machine.contexts if thread == "cgpu lending"} == {1}


def test_the_lending_thread_outlives_an_error(cupy, machine, monkeypatch):
    from cgpu.backends._cuda.runtime import lending

    failures = []
    with monkeypatch.context() as patch:
        patch.setattr(lending, "_wait_and_drop", lambda *_: failures.append(1) or 1 / 0)
        lend_from_the_second_gpu(cupy)
    lend_from_the_second_gpu(cupy)
    assert failures
