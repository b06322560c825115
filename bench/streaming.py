"""Peak memory of `cgpu sketch` on large files, and random kills: python -m bench streaming FOLDER

It writes 5 GB into the folder, and runs on Linux. With --growth, it times Parquet and HDF5 at two sizes instead.
"""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

import cgpu
from bench.cases import random_csr
from bench.timing import timed

# A child's ru_maxrss starts from its parent's, so the command reports its own high-water mark.
MEASURED = """
import sys, cgpu._cli
status = cgpu._cli.main()
print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
sys.exit(status)
"""


def make_files(folder):
    dense = np.random.default_rng(0).standard_normal((4_000_000, 128))
    np.save(folder / "X.npy", dense)
    sparse = sp.csr_matrix(random_csr(np.full(200_000, 100), 20_000))
    sparse.sum_duplicates()
    dump_svmlight_file(sparse, np.zeros(sparse.shape[0]), str(folder / "X.svm"))
    scipy.io.mmwrite(folder / "X.mtx", sparse[:160_000])
    return {"X.npy": dense, "X.svm": sparse, "X.mtx": sparse[:160_000]}


def kill_until_done(command, output, longest):
    """Kills the command at random moments until it gets to finish. Returns the number of kills."""
    rng, kills = np.random.default_rng(0), 0
    while True:
        try:
            subprocess.run(command, check=True, capture_output=True, timeout=rng.uniform(0.2, longest))
            return kills
        except subprocess.TimeoutExpired:
            kills += 1
            if output.exists():
                np.load(output)


def main(folder):
    output = folder / "out.npy"
    print("| file | axis | peak memory | relative difference | kills survived |\n|---|---|---|---|---|")
    for name, X in make_files(folder).items():
        for axis in (0, 1):
            arguments = [
                "sketch",
                folder / name,
                "-m",
                "64",
                "--axis",
                str(axis),
                "--seed",
                "1",
                "-o",
                output,
            ]
            command = [sys.executable, "-c", MEASURED, *arguments]
            done, seconds = timed(lambda command=command: subprocess.run(command, check=True, capture_output=True))
            streamed, expected = np.load(output), cgpu.sketch(X, 64, axis, seed=1)
            output.unlink()
            kills = kill_until_done([*command, "--checkpoint"], output, 2 + seconds / 2)
            np.testing.assert_array_equal(np.load(output), streamed)
            peak, difference = (
                int(done.stdout.split()[-1]) * 1024 / 1e6,
                np.abs(streamed - expected).max() / np.abs(expected).max(),
            )
            size = (folder / name).stat().st_size / 1e6
            print(
                f"| {name[1:]}, {size:.0f} MB | {axis} | {peak:.0f} MB | {difference:.0e} | {kills} |",
                flush=True,
            )


def _hdf5(chunks):
    def write(path, X):
        with h5py.File(path, "w") as root:  # with a checksum, as with compression, a chunk is only read whole
            root.create_dataset("X", data=X, chunks=chunks(*X.shape), fletcher32=True)

    return write


def growth(folder):
    writers = {
        "Parquet, one row group": lambda path, X: pa.parquet.write_table(
            pa.table(list(X.T), [f"c{j}" for j in range(X.shape[1])]), path, row_group_size=len(X)
        ),
        "HDF5, chunked by rows": _hdf5(lambda n, d: (512, d)),
        "HDF5, chunked by columns": _hdf5(lambda n, d: (n, 1)),
    }
    X, path, output = (
        np.random.default_rng(0).standard_normal((256, 10**6)).T,
        folder / "X",
        folder / "out.npy",
    )
    command = [sys.executable, "-c", MEASURED, "sketch", path, "-m", "64", "--seed", "1", "-o", output]
    for name, write in writers.items():
        cells = []
        for rows in (X[: len(X) // 10], X):
            write(path, rows)
            runs = [timed(lambda: subprocess.run(command, check=True, capture_output=True)) for _ in range(3)]
            np.testing.assert_allclose(np.load(output), cgpu.sketch(rows, 64, seed=1), atol=1e-9)
            peak = max(int(done.stdout.split()[-1]) for done, _ in runs) * 1024 / 1e6
            seconds = np.median([seconds for _, seconds in runs])
            cells.append(f"{path.stat().st_size / 1e6:.0f} MB: {seconds:.1f} s, {peak:.0f} MB |")
            path.unlink()
        print(f"| {name} |", *cells, flush=True)


if __name__ == "__main__":
    (growth if "--growth" in sys.argv else main)(Path(sys.argv[1]))
