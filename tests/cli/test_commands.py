import re

import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

import cgpu
from tests.helpers import assert_close


def test_the_printed_seed_remakes_the_sketch(cli, tmp_path, rng):
    X = rng.standard_normal((60, 7))
    np.savetxt(tmp_path / "X.csv", X, delimiter=",")
    status, out, _ = cli("sketch", tmp_path / "X.csv", "-m", 4, "-o", tmp_path / "out.npy")
    assert status == 0
    seed = int(re.search(r"seed (\d+)", out)[1])
    assert_close(np.load(tmp_path / "out.npy"), cgpu.CountGauss(4, 60, seed=seed).toarray() @ X)


def test_the_main_job_on_real_text(cli, data, tmp_path):
    assert cli("sketch", data / "k1b.svm", "-m", 256, "--axis", 1, "--seed", 1, "-o", tmp_path / "out.npy")[0] == 0
    X, _ = load_svmlight_file(data / "k1b.svm")
    assert_close(np.load(tmp_path / "out.npy"), X @ cgpu.CountGauss(256, 21839, seed=1).toarray().T)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.csv -m 2 -o out.npy", "No such file"),
        ("X.csv -m 0 -o out.npy", "m must be at least 1"),
        ("X.csv -m two -o out.npy", "invalid int value"),
        ("X.csv -m 2", "required: -o"),
        ("X.csv -m 2 -o nowhere/out.npy", "does not exist"),
        ("X.csv -m 2 -o X.csv", "also the input"),
        ("X.csv -m 2 -o .", "is a folder"),
        ("X.csv -m 1000000000000000 -o out.npy", "PB"),
        ("nan.csv -m 2 -o out.npy", "NaN at row 1, column 0"),
        ("nan.csv -m 2 --axis 1 -o out.npy", "NaN at row 1, column 0"),
    ],
)
def test_errors_are_one_line_and_lose_nothing(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    files = {"X.csv": "1,2\n3,4\n", "nan.csv": "1,2\nnan,4\n", "out.npy": "an earlier result"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    status, _, error = cli("sketch", *arguments.split())
    assert status != 0 and message in error and error.count("\n") == 1
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_demo(cli):
    status, out, _ = cli("demo", "--rows", 5000, "--seed", 0)
    errors = [float(error) for error in re.findall(r"ms +([\d.]+)%", out)]
    assert status == 0 and len(errors) == 2
    assert all(2 < error < 6 for error in errors)  # about 100 / sqrt(pi * m)


def test_info(cli):
    status, out, _ = cli("info")
    assert status == 0 and f"numpy {np.__version__}" in out and "backend numba: available" in out


@pytest.mark.parametrize("suffix", [".h5ad", ".H5", ".parquet", ".tsv", ".csv.gz", ".np"])
@pytest.mark.parametrize(("command", "other"), [("pca -k 2", "y"), ("nmf -k 2", "y"), ("sketch -m 2", "z")])
def test_the_suffix_of_a_format_that_is_not_written_is_refused(cli, tmp_path, command, other, suffix):
    np.save(tmp_path / "X.npy", np.eye(4))
    output = tmp_path / f"out{suffix}{other * (suffix == '.np')}"
    status, _, error = cli(*command.split(), tmp_path / "X.npy", "-o", output)
    assert status == 1 and "this command writes" in error and not output.exists()
