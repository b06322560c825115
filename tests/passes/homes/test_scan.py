"""Files as lazy matrices, in the library and in the commands."""

import os
import pickle
import sys
import tracemalloc

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

import cgpu
from bench.homes import count_passes, mixtures
from cgpu._base import progress
from cgpu._cli import matrices
from cgpu.estimators import CountGaussProjection
from cgpu.linalg import lstsq, svd
from cgpu.nmf import factorize
from tests.files.writers import WRITERS
from tests.helpers import assert_close
from tests.optional import needs

pytestmark = pytest.mark.usefixtures("small_parts")

X = mixtures(600, 9, 3)


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "X.npy", X)
    return tmp_path / "X.npy"


@pytest.mark.parametrize("format_", WRITERS)
def test_every_format(format_, tmp_path, caplog):
    small = X[:170]
    WRITERS[format_](tmp_path / "X", small)
    scanned = cgpu.scan(tmp_path / "X")
    assert (scanned.shape, scanned.T.shape, scanned.dtype) == ((170, 9), (9, 170), np.float64)
    assert ("loaded whole" in caplog.text) == (
        format_ in ("npz, sparse", "npz, by hand", "netcdf 3, records", "mat, struct", "mat", "mat, sparse")
    )
    T = cgpu.CountGauss(4, 170, seed=0)
    assert_close(T @ scanned, T.toarray() @ small)
    assert_close(pickle.loads(pickle.dumps(scanned.T)) @ T.T, small.T @ T.toarray().T)
    np.testing.assert_allclose(lstsq(scanned, small @ np.arange(9), seed=0).x, np.arange(9), atol=1e-9)


@pytest.mark.parametrize("array", [X.astype("f4"), (100 * X).astype("i2"), X * 1j, X[:, 0], X[:0], X.reshape(2, -1)])
def test_dtypes_vectors_empty_arrays_and_long_rows(array, path):
    np.save(path, array)
    scanned, expected = cgpu.scan(path), cgpu.sketch(array, 3, seed=1)
    assert (scanned.shape, scanned.dtype) == (array.shape, array.dtype)
    result = cgpu.sketch(scanned, 3, seed=1)
    assert result.dtype == expected.dtype
    assert_close(result, expected)


def test_repeated_entries_in_different_parts_add_up_first(tmp_path):
    entries = [f"{i + 1} {j + 1} {X[i, j] * share}\n" for share in (2, -1) for i, j in np.ndindex(X.shape)]
    (tmp_path / "X.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real general\n600 9 {len(entries)}\n{''.join(entries)}"
    )
    assert_close(factorize(cgpu.scan(tmp_path / "X.mtx"), 3, seed=0).H, factorize(X, 3, seed=0).H)


def test_hashed_features(tmp_path):
    dump_svmlight_file(X[:4], np.zeros(4), str(tmp_path / "X.svm"))
    T = cgpu.CountGauss(30, 2**50, 2**45, seed=0)
    ours, loaded = (cgpu.certify(T, read(tmp_path / "X.svm", width=2**50).T) for read in (cgpu.scan, cgpu.load))
    assert ours.rank == 4 and ours.embedding_distortion == pytest.approx(loaded.embedding_distortion)


@pytest.mark.parametrize("change", ["rewritten", "cut off", "removed", "backdated"])
def test_a_file_that_changes_between_passes_is_an_error(path, change):
    os.utime(path, (0, 0))
    scanned = cgpu.scan(path)
    stream = scanned._as_matrix()[0]
    svd(scanned, 2)
    np.save(path, X[::-1])
    {
        "rewritten": lambda: None,
        "cut off": lambda: os.truncate(path, 500),
        "removed": path.unlink,
        "backdated": lambda: os.utime(path, (0, 0)),
    }[change]()
    for matrix in (scanned, stream):
        with pytest.raises(ValueError, match="X.npy changed while it was being read"):
            svd(matrix, 2)


def test_a_file_that_changes_within_a_pass_is_an_error(path):
    os.utime(path, (0, 0))
    pieces = cgpu.scan(path)._as_matrix()[0].pieces()
    next(pieces)
    os.truncate(path, 13_000)
    with pytest.raises(ValueError, match="changed while"):
        list(pieces)


def test_it_is_never_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(cgpu._files.source, "PART_BYTES", 2**18)
    monkeypatch.setattr(cgpu._base.chunked, "PART_ENTRIES", 2**15)
    large = mixtures(20_000, 150)
    np.save(tmp_path / "X.npy", large)
    scanned = cgpu.scan(tmp_path / "X.npy")
    with pytest.raises(TypeError, match="cgpu.load"):
        np.asarray(scanned)
    for run in (
        lambda X: svd(X, 2, 0, oversampling=2),
        lambda X: factorize(X, 4, "spa"),
        CountGaussProjection(4).fit_transform,
    ):
        run(cgpu.scan(tmp_path / "X.npy"))  # compiles
        peaks = []
        for _ in range(2):  # one of the interpreter's own tables may happen to grow during a run
            tracemalloc.start()
            run(scanned)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        assert min(peaks) < large.nbytes / 3


def test_passes_are_as_documented(path):
    scanned = cgpu.scan(path)
    assert count_passes(CountGaussProjection(3).fit_transform, scanned) == 1
    assert count_passes(lambda X: svd(X, 2, iterations=3), scanned) == 2 * 3 + 2
    assert count_passes(lambda X: cgpu.certify(cgpu.CountGauss(4, 600), X), scanned) == 3


def test_notes_are_given_once(tmp_path, caplog):
    (tmp_path / "X.csv").write_text("1,2\n3,5\n4,4")
    svd(cgpu.scan(tmp_path / "X.csv"), 1)
    assert caplog.text.count("no line end") == 1


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_pass_shows_a_bar_only_on_a_terminal(path, capsys, monkeypatch, terminal):
    needs("tqdm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal, raising=False)
    cgpu.sketch(cgpu.scan(path), 2, backend="numpy")
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_DELAY", 0)
    cgpu.sketch(cgpu.scan(path), 2, backend="numpy")
    assert ("%|" in capsys.readouterr().err) == terminal


@pytest.mark.parametrize("format_", ["npy", "npy, Fortran", "csv", "mtx", "svmlight"])
def test_the_commands_stream_a_large_file(format_, cli, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    labels = np.digitize(X[:, 0], [0.3, 0.6])
    WRITERS[format_](tmp_path / "X", np.insert(X, 4, labels, axis=1))
    svm = ["svm", "X", "-m", 4, "--folds", 2, "--classes", 0, 2, "--label-column", 4, "--seed", 0]
    if format_ == "svmlight":
        dump_svmlight_file(X, labels, "X")
        del svm[9:11]
    nmf = [
        "nmf",
        "X",
        "-k",
        3,
        "--seed",
        0,
        "--selection",
        "spa",
        "--transpose",
        *["--shift", 2] * ("npy" in format_),
    ]
    monkeypatch.setattr(matrices, "_LARGEST_LOADED", 0)
    loaded = [cli(*command, "--in-memory")[1] for command in (nmf, svm)]
    monkeypatch.setattr(cgpu._files.source.Source, "load", None)
    assert cli(*nmf)[1] == loaded[0] and "anchors" in loaded[0]
    status, out, _ = cli(*svm)
    assert status == 0 and "--in-memory" in caplog.text and "unprojected" in loaded[1]
    assert [line.split()[:4] for line in out.splitlines()] == [line.split()[:4] for line in loaded[1].splitlines()[:3]]
