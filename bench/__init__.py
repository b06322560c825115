"""Benchmarks. docs/performance.md has the commands and the method."""

import os


def on_the_kernels():
    """For benchmarks of the compiled kernels, which small inputs would not reach by default."""
    os.environ.setdefault("CGPU_BACKEND", "numba")
