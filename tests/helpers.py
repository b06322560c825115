import contextlib
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp

from cgpu.backends import Execution, backend_for

ROOT = Path(__file__).parents[1]


def backend_named(name, matrix):
    return backend_for(Execution(name), matrix)


def dense(X):
    return X.toarray() if sp.issparse(X) else np.asarray(X)


def assert_close(actual, expected):
    """Equal to the rounding of `actual`'s dtype, relative to the largest entry."""
    assert actual.shape == expected.shape
    tolerance = 200 * np.finfo(actual.dtype).eps * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def random_sparse(n, d, count, layout="csr", dtype=np.float64, index=np.int32, seed=0):
    """Unsorted, with duplicates."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(0, n, count), rng.integers(0, d, count)
    values = rng.standard_normal(count).astype(dtype)
    if layout == "coo":
        return sp.coo_array((values, (rows.astype(index), columns.astype(index))), shape=(n, d))
    owners, indices, extent = (rows, columns, n) if layout == "csr" else (columns, rows, d)
    pointers = np.concatenate([[0], np.cumsum(np.bincount(owners, minlength=extent))])
    return getattr(sp, f"{layout}_array")((values, indices.astype(index), pointers.astype(index)), shape=(n, d))


def run_python(code, **environment):
    """The output of a new interpreter, which must succeed."""
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


class Launch(NamedTuple):
    kernel: str
    instance: str
    blocks: int


@contextlib.contextmanager
def launches():
    """Lists the launches of cgpu's own kernels, on a GPU as on the simulator."""
    from cgpu.backends._cuda.runtime import launch

    seen, load_kernel = [], launch.load_kernel

    def noting(device, kernel, instance):
        def run(grid, *arguments, **options):
            seen.append(Launch(kernel, instance, grid[0]))
            load_kernel(device, kernel, instance)(grid, *arguments, **options)

        return run

    with mock.patch.object(launch, "load_kernel", noting):
        yield seen
