import gzip
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import cgpu
from tests.helpers import random_sparse

X = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize("array", [X, X.T, X.astype(">i2"), X > 4, X * 1j, X[0], X[:0]])
def test_npy(tmp_path, array):
    np.save(tmp_path / "X.npy", array)
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "X.npy").read_bytes()))
    for name in ("X.npy", "packed"):
        np.testing.assert_array_equal(cgpu.load(tmp_path / name), array, strict=True)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_npz(tmp_path, layout):
    sp.save_npz(tmp_path / "X.npz", sp.csr_matrix(X).asformat(layout))
    np.testing.assert_array_equal(cgpu.load(tmp_path / "X.npz").toarray(), X)


def test_numpy_npz_and_its_keys(tmp_path):
    path = tmp_path / "X.npz"
    np.savez_compressed(path, X=X, y=X[0], names=["a"])
    np.testing.assert_array_equal(cgpu.load(path), X)
    np.savez(path, X=X, Y=X.T)
    np.testing.assert_array_equal(cgpu.load(path, "Y"), X.T)
    for key in (None, "Z"):
        with pytest.raises(ValueError, match=r"--key \(key=\) from X \(4 x 3\), Y \(3 x 4\)"):
            cgpu.load(path, key)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a data file was unpickled",)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Trap()])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", objects)
    np.savez(tmp_path / "c.npz", format="csr", shape=[1, 1], data=objects, indices=[0], indptr=[0, 1])
    (tmp_path / "d").write_bytes(pickle.dumps(Trap()))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"(?<!/)pickle"):
            cgpu.load(path)


def test_damage_is_an_error(tmp_path):
    np.save(tmp_path / "a.npy", X)
    sp.save_npz(tmp_path / "b.npz", sp.csr_array(X))
    for path in tmp_path.iterdir():
        content = path.read_bytes()
        for size in range(3, len(content), 13):
            path.write_bytes(content[:size])
            with pytest.raises(ValueError, match=path.name):
                cgpu.load(path)


def test_an_impossible_header_is_refused(tmp_path):
    with open(tmp_path / "X.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**6)})
    with pytest.raises(ValueError, match="8 PB, more than the file holds"):
        cgpu.load(tmp_path / "X.npy")


def test_stored_indices_are_checked(tmp_path):
    broken = random_sparse(5, 5, 9)
    broken.indices[3] = 99
    sp.save_npz(tmp_path / "X.npz", broken)
    with pytest.raises(ValueError, match="index 99"):
        cgpu.load(tmp_path / "X.npz")
