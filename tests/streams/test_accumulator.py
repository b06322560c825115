import errno
import os

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from cgpu import Accumulator, CountGauss
from tests.helpers import ROOT, assert_close

FIXTURE = ROOT / "tests/fixtures/accumulator-v1.bin"
OPERATORS = [
    CountGauss(9, 200, seed=1),
    CountGauss(9, 200, 2**50, seed=1),
    cgpu.CountSketch(90, 200, 2, seed=1),
    cgpu.Gaussian(9, 200, seed=1),
]


@pytest.mark.parametrize("T", OPERATORS)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_array])
def test_blocks_in_any_order_with_updates_merges_and_a_save(place, T, form, rng, tmp_path):
    X = rng.standard_normal((200, 5))
    first, second = (Accumulator(T, 5, place.backend) for _ in range(2))
    for accumulator, start, stop in [
        (first, 120, 200),
        (second, 0, 1),
        (first, 1, 70),
        (second, 70, 120),
        (first, 9, 9),
    ]:
        accumulator.add(place.put(form(X[start:stop])), start)
    second.add(np.ones(5), start=150)
    X[150] += 1
    second.save(tmp_path / "second")
    first.merge(Accumulator.load(tmp_path / "second")).result().fill(0)
    assert_close(first.result(), T.toarray() @ X)


def test_g_is_applied_only_at_the_end(monkeypatch):
    monkeypatch.setattr(cgpu.backends._numpy.NumpyBackend, "project", None)
    accumulator = Accumulator(OPERATORS[0], 2, "numpy")
    accumulator.add(np.ones((200, 2)))
    with pytest.raises(TypeError, match="not callable"):
        accumulator.result()


@pytest.mark.parametrize(
    ("dtypes", "expected"), [([], "f8"), (["f4", "f2"], "f4"), (["f4", "i1"], "f8"), (["f4", "c8"], "c8")]
)
def test_the_result_has_the_blocks_dtype(dtypes, expected, tmp_path):
    accumulator = Accumulator(OPERATORS[0], 2)
    for dtype in dtypes:
        accumulator.add(np.ones((200, 2), dtype))
    accumulator.save(tmp_path / "saved")
    assert Accumulator.load(tmp_path / "saved").result().dtype == expected


def test_what_is_refused_changes_nothing():
    accumulator = Accumulator(OPERATORS[0], 2)
    accumulator.add(np.ones((3, 2)))
    before = accumulator.result()
    refused = {
        "NaN at row 7, column 1": lambda: accumulator.add([[1, np.nan]], 7),
        "infinity at row 100, column 0": lambda: accumulator.add(np.full((99, 2), np.inf), 100),
        "3 columns": lambda: accumulator.add(np.ones((2, 3))),
        "rows 199 to 200": lambda: accumulator.add(np.ones((2, 2)), 199),
        "start must be": lambda: accumulator.add(np.ones((2, 2)), -1),
        "seed=2": lambda: accumulator.merge(Accumulator(CountGauss(9, 200, seed=2), 2)),
        "normalize=False": lambda: accumulator.merge(Accumulator(CountGauss(9, 200, seed=1, normalize=False), 2)),
        "d=3": lambda: accumulator.merge(Accumulator(OPERATORS[0], 3)),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()
    np.testing.assert_array_equal(accumulator.result(), before)


def test_a_version_1_file_opens():
    T = CountGauss(2, 10, buckets=3, seed=7)
    loaded = Accumulator.load(FIXTURE)
    assert loaded.operator == T
    assert_close(loaded.result(), T.toarray()[:, 4:] @ np.arange(12.0).reshape(6, 2))


def test_any_damage_is_detected(tmp_path):
    content, path = FIXTURE.read_bytes(), tmp_path / "damaged"
    flipped = [content[:k] + bytes([content[k] ^ 1]) + content[k + 1 :] for k in range(len(content))]
    for damaged in [*flipped, *(content[:k] for k in range(len(content))), content + b"\0"]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=" damaged;"):
            Accumulator.load(path)
    path.write_bytes(content.replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(ValueError, match="upgrade cgpu"):
        Accumulator.load(path)


@pytest.mark.parametrize("nameless_files", [True, False])
def test_a_full_disk_keeps_the_earlier_file(tmp_path, monkeypatch, nameless_files):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    if not nameless_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    (tmp_path / "saved").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="could not write .*saved: No space left"):
        Accumulator(OPERATORS[0], 2).save(tmp_path / "saved")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"saved": b"earlier"}


def test_several_nonzeros_are_saved_and_told_apart(tmp_path, rng):
    X, T = rng.random((300, 4)), cgpu.CountGauss(6, 300, seed=1, nonzeros=5)
    accumulator = cgpu.Accumulator(T, 4)
    accumulator.add(X[:299])
    accumulator.save(tmp_path / "saved")
    loaded = cgpu.Accumulator.load(tmp_path / "saved")
    loaded.add(X[299], 299)
    assert loaded.operator == T
    assert_close(loaded.result(), T.toarray() @ X)
    with pytest.raises(ValueError, match="cannot merge"):
        loaded.merge(cgpu.Accumulator(cgpu.CountGauss(6, 300, seed=1), 4))
