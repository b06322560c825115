"""Benchmarks. Run `python -m bench` for a list; README.md in this folder has their methods."""

import os


def on_the_kernels():
    """For benchmarks of the compiled kernels, which small inputs would not reach by default."""
    os.environ.setdefault("CGPU_BACKEND", "numba")
