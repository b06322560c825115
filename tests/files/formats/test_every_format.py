import json
import sys

import numpy as np
import pytest
import scipy.io
from sklearn.datasets import load_svmlight_file

import cgpu
from cgpu._files import source, streams
from tests.files.writers import WRITERS
from tests.helpers import assert_close, dense
from tests.optional import optional

h5py = optional("h5py")
zarr = optional("zarr")

X = np.random.default_rng(0).integers(-20, 20, (41, 13)) / 4 * np.tri(41, 13)


@pytest.mark.parametrize("part_bytes", [64, 900])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_is_recognised_loaded_and_streamed(cli, tmp_path, monkeypatch, name, part_bytes):
    monkeypatch.setattr(source, "PART_BYTES", part_bytes)
    monkeypatch.setattr(streams, "CHUNK_CHARACTERS", part_bytes + 100)
    path, output = tmp_path / "matrix", tmp_path / "out.npy"
    WRITERS[name](path, X)
    np.testing.assert_array_equal(dense(cgpu.load(path)), X)
    for axis in (0, 1):
        status, out, error = cli("sketch", path, "-m", 4, "--axis", axis, "--seed", 5, "-o", output)
        assert status == 0 and "41 x 13 ->" in out, error
        assert_close(np.load(output), cgpu.sketch(X, 4, axis, seed=5))


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.startswith(("zarr ", "zarr, A", "csv", "svm"))])
def test_a_cut_off_file_is_one_error_line(cli, tmp_path, name):
    path = tmp_path / "matrix"
    WRITERS[name](path, X)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    status, _, error = cli("sketch", path, "-m", 4, "-o", tmp_path / "out.npy")
    assert status == 1 and error.splitlines()[-1].startswith(f"cgpu: error: {path}: ") and "cut off" in error
    assert list(tmp_path.iterdir()) == [path]


def test_several_variables_need_a_key(tmp_path):
    scipy.io.savemat(tmp_path / "X.mat", {"A": X, "B": X.T}, format="4")
    with pytest.raises(ValueError, match=r"--key \(key=\) from A \(41 x 13\), B \(13 x 41\)"):
        cgpu.load(tmp_path / "X.mat")
    np.testing.assert_array_equal(cgpu.load(tmp_path / "X.mat", "B"), X.T)
    with pytest.raises(ValueError, match="--name-columns .* leave that out"):
        cgpu.load(tmp_path / "X.mat", "B", name_columns=1)


def test_hdf5_with_a_huge_shape_or_a_bad_index(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as root:
        root.create_dataset("X", (10**9, 10**6), "f8", chunks=(9, 9))
    with pytest.raises(MemoryError, match="8 PB"):
        cgpu.load(tmp_path / "huge.h5")
    WRITERS["h5ad, csr"](tmp_path / "bad.h5ad", X)
    with h5py.File(tmp_path / "bad.h5ad", "a") as root:
        root["X/indices"][7] = 13
    with pytest.raises(ValueError, match="column index 13"):
        cgpu.load(tmp_path / "bad.h5ad")


def test_zarr_is_never_unpickled(tmp_path):
    zarr.create_array(tmp_path, data=X, zarr_format=2)
    metadata = json.loads((tmp_path / ".zarray").read_text())
    (tmp_path / ".zarray").write_text(json.dumps({**metadata, "compressor": {"id": "pickle"}}))
    with pytest.raises(ValueError, match="pickled chunks"):
        cgpu.load(tmp_path)


def test_a_missing_extra_is_named(cli, tmp_path, monkeypatch):
    WRITERS["hdf5"](tmp_path / "X.h5", X)
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert "pip install '.[hdf5]'" in cli("nmf", tmp_path / "X.h5")[2]


@pytest.mark.slow
def test_all_the_public_data(data):
    for path in [*data.glob("mtx/*"), data / "tenx_matrix.mtx.gz"]:
        np.testing.assert_array_equal(dense(cgpu.load(path)), dense(scipy.io.mmread(path)))
    for path in [*data.glob("*.svm"), *data.glob("*.bz2")]:
        assert (cgpu.load(path) != load_svmlight_file(path)[0]).nnz == 0
    variables = [
        ("Samson", "Y", "Y"),
        ("Jasper", "GT", "GT"),
        ("Swimmer", None, "X"),
        ("classic3", None, "A"),
        ("PCMAC", None, "X"),
    ]
    for name, key, variable in variables:
        path = data / f"{name}.mat"
        np.testing.assert_array_equal(dense(cgpu.load(path, key)), dense(scipy.io.loadmat(path)[variable]))
    np.testing.assert_array_equal(cgpu.load(data / "FC_40k.txt"), np.loadtxt(data / "FC_40k.txt"))
    assert cgpu.load(data / "hedenfalk_3226x22.csv").shape == (3226, 22)
    assert cgpu.load(data / "air_12x10512.npy").shape == (12, 10512)
