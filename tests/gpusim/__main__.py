"""Runs a module on the simulator: python -m tests.gpusim MODULE [ARGUMENTS ...]."""

import runpy
import sys

from tests import gpusim

if len(sys.argv) < 2:
    sys.exit(__doc__)
gpusim.install(accelerated=False)
del sys.argv[0]
runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
