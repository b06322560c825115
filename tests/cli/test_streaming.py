import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import cgpu
from cgpu._files import source, streams
from cgpu._streams import checkpoint as _checkpoint
from cgpu._streams.file_sketch import FileSketch
from cgpu._streams.record import load_record, save_record
from tests.files.writers import WRITERS
from tests.helpers import ROOT, assert_close
from tests.optional import needs, optional

pd = optional("pandas")

X = np.random.default_rng(0).integers(1, 99, (60, 8)).astype(float)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits and terminals")

# Small parts, a checkpoint after each, and SIGKILL just before the k-th call that changes the disk.
KILLED_AT = """
import os, signal, sys
from cgpu import _cli, _files
from cgpu._streams import checkpoint as _checkpoint
_files.source.PART_BYTES, _checkpoint._LEAST_INTERVAL, _checkpoint._WORK_PER_SAVE = 1600, 0, 0
left = int(sys.argv[1])
def fatal(function):
    def call(*arguments, **options):
        global left
        if not (left := left - 1):
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*arguments, **options)
    return call
os.fsync, os.replace = fatal(os.fsync), fatal(os.replace)
sys.exit(_cli.main(sys.argv[2:]))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(source, "PART_BYTES", 1600)
    monkeypatch.setattr(streams, "CHUNK_CHARACTERS", 700)
    monkeypatch.setattr(_checkpoint.Checkpoint, "is_due", True)
    WRITERS["npy"](tmp_path / "X", X)
    return tmp_path


def command(axis=0, *more):
    return [
        "sketch",
        "X",
        "-m",
        "3",
        "--axis",
        str(axis),
        "-o",
        "out.npy",
        "--checkpoint",
        "state",
        "--backend",
        "numpy",
        *more,
    ]


def interrupted(cli, arguments, after):
    """Runs the command until it has taken that many more parts."""
    take, taken = FileSketch._take, []

    def take_and_stop(*arguments):
        take(*arguments)
        taken.append(None)
        if len(taken) > after:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FileSketch, "_take", take_and_stop)
        return cli(*arguments)


@pytest.mark.parametrize("name", ["npy", "npy, gzip", "csv", "svmlight", "mtx", "h5ad, csr", "zarr 3"])
@pytest.mark.parametrize("axis", [0, 1])
def test_resuming_after_every_part_gives_the_same_bits_and_keeps_the_seed(cli, folder, name, axis):
    (folder / "X").unlink()
    WRITERS[name](folder / "X", X)
    runs = [interrupted(cli, command(axis), 1)]
    while runs[-1][0] == 130 and len(runs) < 50:
        assert not (folder / "out.npy").exists()
        runs.append(interrupted(cli, command(axis), 1))
    (seed,) = {out.split()[1] for _, out, _ in runs}
    resumed = (folder / "out.npy").read_bytes()
    assert len(runs) > 2 and sorted(os.listdir()) == ["X", "out.npy"]
    assert cli(*command(axis, "--seed", seed))[0] == 0 and (folder / "out.npy").read_bytes() == resumed
    assert_close(np.load("out.npy"), cgpu.sketch(X, 3, axis, seed=int(seed)))


@posix_only
@pytest.mark.parametrize(
    ("axis", "calls"), [(0, 1), (0, 4), (0, 7), (0, 12), (0, 13), (1, 5), (1, 6), (1, 12), (1, 13)]
)
@pytest.mark.slow
def test_a_kill_leaves_the_earlier_output_and_a_usable_checkpoint(cli, folder, axis, calls):
    (folder / "out.npy").write_text("earlier")
    killed = subprocess.run(
        [sys.executable, "-c", KILLED_AT, str(calls), *command(axis, "--seed", "1")], capture_output=True
    )
    assert killed.returncode == -signal.SIGKILL and (folder / "out.npy").read_text() == "earlier"
    assert cli(*command(axis, "--seed", "1"))[0] == 0
    assert_close(np.load("out.npy"), cgpu.sketch(X, 3, axis, seed=1))


def test_a_checkpoint_refuses_other_settings_a_damaged_spool_and_changed_input(cli, folder):
    interrupted(cli, command(1, "--seed", "1"), 1)
    saved = (folder / "state").read_bytes()
    assert "seed = 1, not 2" in cli(*command(1, "--seed", "2"))[2]
    assert "axis = 1, not 0" in cli(*command(0))[2]
    (folder / "state.rows").write_bytes(bytes(9999))
    assert "state.rows is missing or damaged" in cli(*command(1))[2]
    before = os.stat("X")
    WRITERS["npy"](folder / "X", X + 1)
    os.utime("X", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "the input has changed" in cli(*command(1))[2]
    assert (folder / "state").read_bytes() == saved


def test_another_file_is_not_taken_for_a_checkpoint(cli, folder):
    (folder / "state").write_text("my notes")
    assert "not a cgpu accumulator" in cli(*command())[2] and (folder / "state").read_text() == "my notes"


def test_a_checkpoint_of_version_1_resumes(cli, folder, monkeypatch):
    for module in (cgpu._streams.file_sketch, cgpu._files.identity):
        monkeypatch.setattr(module, "fingerprint", lambda path: "fixture")
    (folder / "state").write_bytes((ROOT / "tests/fixtures/checkpoint-v1.bin").read_bytes())
    assert "saved with nonzeros = 1, not 2" in cli(*command(0, "--nonzeros", "2"))[2]
    assert cli(*command())[1].startswith("seed 7")
    assert_close(np.load("out.npy"), cgpu.sketch(X, 3, seed=7))


@pytest.mark.parametrize("axis", [0, 1])
def test_a_bad_value_is_located_in_the_whole_file(cli, folder, axis):
    WRITERS["npy"](folder / "X", np.where(np.arange(480).reshape(60, 8) == 443, np.nan, X))
    assert "X has NaN at row 55, column 3" in cli(*command(axis))[2]


@pytest.mark.parametrize("array", [X.astype(np.float32), X * 1j, X[:, 0], X[:0]])
@pytest.mark.parametrize("axis", [0, 1])
def test_dtypes_vectors_and_empty_arrays(cli, folder, array, axis):
    WRITERS["npy"](folder / "X", array)
    assert cli(*command(axis, "--seed", "1"))[0] == 0
    expected = cgpu.sketch(array, 3, axis, seed=1)
    assert np.load("out.npy").dtype == expected.dtype
    assert_close(np.load("out.npy"), expected)


@posix_only
@pytest.mark.parametrize("axis", [0, 1])
def test_a_write_that_fails_loses_no_earlier_file(folder, axis):
    limited = (
        "import resource, sys, cgpu._cli; resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200)); "
        "sys.exit(cgpu._cli.main())"
    )
    (folder / "out.npy").write_text("earlier")
    arguments = [word for word in command(axis) if word not in ("--checkpoint", "state")]
    done = subprocess.run([sys.executable, "-B", "-c", limited, *arguments], capture_output=True, text=True)
    assert (
        done.returncode == 1
        and done.stderr.startswith("cgpu: error: could not write out.npy")
        and done.stderr.count("\n") == 1
    )
    assert sorted(os.listdir()) == ["X", "out.npy"] and (folder / "out.npy").read_text() == "earlier"


@posix_only
def test_a_progress_bar_shows_on_a_terminal_only(cli, folder):
    import termios

    needs("tqdm")
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([sys.executable, "-m", "cgpu", *command()], stderr=theirs, stdout=subprocess.DEVNULL, check=True)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal:
        assert b"%|" in terminal.read(9999)
    assert cli(*command())[2] == ""


@pytest.mark.parametrize("axis", [0, 1])
def test_nonzeros(cli, folder, axis):
    assert cli(*command(axis, "--seed", "1", "--nonzeros", "4"))[0] == 0
    assert_close(np.load("out.npy"), cgpu.sketch(X, 3, axis, seed=1, nonzeros=4))


@pytest.mark.parametrize("axis", [0, 1])
def test_a_checkpoint_that_counted_runs_of_rows_resumes_on_a_file_chunked_by_columns(cli, folder, axis):
    WRITERS["hdf5, by columns"](folder / "X", X)
    with pytest.MonkeyPatch.context() as patch:  # as such a checkpoint was written
        patch.setattr("cgpu._files.arrays._LARGEST_CHUNK", 0)
        interrupted(cli, command(axis, "--seed", "1"), 1)
    header, sums = load_record(folder / "state")
    del header["job"]["cut"]
    save_record(folder / "state", header, sums)
    assert 0 < header["job"]["position"]["rows"] < len(X)
    assert interrupted(cli, command(axis), 1)[0] == 130 and cli(*command(axis))[0] == 0
    assert_close(np.load("out.npy"), cgpu.sketch(X, 3, axis, seed=1))


def test_a_checkpoint_of_misread_values_starts_again_with_its_seed(cli, folder, caplog):
    """Its sums took the index's second level, which is a column of numbers, for data."""
    pd.DataFrame(X, [["a"] * len(X), list(range(len(X)))]).to_csv(folder / "X")
    interrupted(cli, command(0, "--seed", "1"), 1)
    header, sums = load_record(folder / "state")
    del header["job"]["reading"]
    save_record(folder / "state", header, sums + 1)
    assert cli(*command(0))[0] == 0 and "starts again" in caplog.text
    assert_close(np.load("out.npy"), cgpu.sketch(X, 3, seed=1))


@pytest.mark.parametrize(("name", "starts_again"), [("plain", False), ("1,2-diol", True)])
def test_a_checkpoint_from_before_the_decimal_mark_followed_the_values(cli, folder, caplog, name, starts_again):
    """A comma in a name once made it the decimal mark, so that 1.234 was summed as 1234."""
    values = 1 + np.arange(X.size).reshape(X.shape) % 999 / 1000
    pd.DataFrame(values, [name] * len(X)).to_csv(folder / "X", sep=";", float_format="%.3f", header=False)
    interrupted(cli, command(0, "--seed", "1"), 1)
    header, sums = load_record(folder / "state")
    header["job"]["reading"] = 2
    save_record(folder / "state", header, sums * (1000 if starts_again else 1))
    assert cli(*command(0))[0] == 0 and ("starts again" in caplog.text) == starts_again
    assert_close(np.load("out.npy"), cgpu.sketch(values, 3, seed=1))
