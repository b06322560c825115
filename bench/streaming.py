"""Peak memory of `cgpu sketch` on large files, and random kills: python -m bench.streaming FOLDER

It writes 5 GB into the folder, and runs on Linux.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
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
            done, seconds = timed(
                lambda command=command: subprocess.run(command, check=True, capture_output=True)
            )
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


if __name__ == "__main__":
    main(Path(sys.argv[1]))
