"""Runs the main job with an installed cgpu, from a folder outside the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import cgpu
from cgpu.backends._cuda.runtime import sources

package = Path(cgpu.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()
assert sources.FOLDER.is_relative_to(package) and "atomicAdd" in sources.source_of("scatter_sparse")

if data := os.environ.get("CGPU_DATA"):
    file = Path(data, "k1b.svm")
else:
    file = Path("small.svm")
    file.write_text("1 1:2 5000:1\n0 7:3\n")
command = [Path(sys.executable).with_name("cgpu"), "sketch", file, "-m", "256", "--axis", "1", "--seed", "1"]
subprocess.run([*command, "-o", "out.npy"], check=True)
X = cgpu.load(file)
np.testing.assert_allclose(np.load("out.npy"), X @ cgpu.CountGauss(256, X.shape[1], seed=1).toarray().T, atol=1e-10)
