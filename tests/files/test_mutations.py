"""Damaged copies of each format that cgpu parses itself: the right matrix, or one clear error, in bounded memory."""

import logging
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file

import cgpu
from tests.files.writers import WRITERS
from tests.helpers import ROOT, dense
from tests.optional import needs, optional

envi = optional("spectral.io.envi")

X = np.random.default_rng(0).integers(1, 90, (7, 4)) / 4
INSERTS = [
    b"9" * 12,
    b"9" * 30,
    b"-",
    b'"',
    b"\n",
    b",",
    b" ",
    b":",
    b"\0",
    b"\xff\xff\xff\x7f",
    b"e999",
    b"#",
    b".",
]


def write_envi(path, X):
    envi.save_image(f"{path}.hdr", X[:, :, None], ext=".img")
    Path(f"{path}.hdr").rename(path)


def read_mtx(path):
    """SciPy's reader crashes on some damaged files."""
    size, *entries = (words for line in path.read_text().splitlines() if (words := line.partition("%")[0].split()))
    numbers, shape = np.array(entries, float), tuple(map(int, size[:2]))
    if len(size) == 2:
        return numbers.reshape(shape, order="F")
    return sp.coo_array((numbers[:, 2], numbers[:, :2].T.astype(int) - 1), shape)


# Each with another reader, whose answer counts wherever both give one without a note.
FORMATS = {
    "csv": lambda path: np.loadtxt(path, delimiter=",", ndmin=2, comments=None, quotechar='"'),
    "svmlight": lambda path: load_svmlight_file(path, zero_based=False, n_features=4)[0],
    "mtx": read_mtx,
    "mtx, array": read_mtx,
    "npy": np.load,
    "npz": lambda path: X,
    "npz, by hand": lambda path: X,
    "zip of a csv": lambda path: X,
    "envi": lambda path: envi.open(path, f"{path}.img").load().reshape(1, -1),
}


def mutated(content, rng):
    place, kind = rng.integers(len(content)), rng.integers(5)
    head, tail = content[:place], content[place:]
    if kind == 0:
        return head + rng.bytes(1) + tail[1:]
    if kind == 1:
        return head + INSERTS[rng.integers(len(INSERTS))] + tail
    return [head, head + tail[rng.integers(1, 9) :], head + tail[: rng.integers(1, 30)] + tail][kind - 2]


def try_mutations(name, path, count):
    import resource

    notes, rng, compared = [], np.random.default_rng(0), 0
    logging.getLogger("cgpu").filters = [notes.append]
    resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
    (write_envi if name == "envi" else WRITERS[name])(path, X)
    content, options = path.read_bytes(), {"index_base": 1, "width": 4} if name == "svmlight" else {}
    cgpu.load(path)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.RLIM_INFINITY))
    for _ in range(count):
        path.write_bytes(damaged := mutated(content, rng))
        notes.clear()
        try:
            ours = cgpu.load(path, **options)
        except (ValueError, MemoryError) as error:
            assert str(error).startswith(f"{path}: ") and ("; " in str(error) or "line " in str(error)), (
                error,
                damaged,
            )
            continue
        if b"\r" in damaged and name in ("svmlight", "mtx", "mtx, array"):  # to cgpu alone, it ends a line
            continue
        if name == "zip of a csv" or (not notes and max(ours.shape) < 1000):
            try:
                expected = dense(FORMATS[name](path))
            except Exception:
                continue
            np.testing.assert_array_equal(dense(ours), expected, repr(damaged))
            compared += 1
    assert compared


@pytest.mark.skipif(sys.platform != "linux", reason="it sets a limit on memory")
def test_mutations(tmp_path):
    needs("pandas", "h5py", "pyarrow", "spectral")
    command = [sys.executable, "-m", "tests.files.test_mutations", tmp_path, "400"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for number, format_ in enumerate(FORMATS):
        print(format_, flush=True)
        try_mutations(format_, Path(sys.argv[1], f"file{number}"), int(sys.argv[2]))
