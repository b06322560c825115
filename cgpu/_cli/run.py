"""Run a Python script or module with cgpu's PCA, TruncatedSVD, NMF and LinearSVC in place of scikit-learn's."""

from __future__ import annotations

import argparse
import importlib.util
import os
import runpy
import sys
from collections.abc import Callable
from functools import partial

from cgpu._base.configuration import BACKEND_VARIABLE
from cgpu.backends._choice import NAMES, require_available

EXAMPLE = "cgpu run --backend numba analysis.py --its-own-flag"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--backend", choices=NAMES, help="what computes (default: chosen for each call)")
    parser.add_argument("-m", dest="is_module", action="store_true", help="the program is a module, as for python -m")
    parser.add_argument("program", nargs=argparse.REMAINDER, help="the script or module, and then its own arguments")


def _module_exists(name: str) -> bool:
    """Look for the top package alone, because a search inside it would import it before the patch."""
    package = name.partition(".")[0]
    return bool(package) and importlib.util.find_spec(package) is not None


def run(arguments: argparse.Namespace) -> Callable[[], object]:
    """Prepare the process, and return the program. `main` starts it, so that its errors and warnings stay its own."""
    from cgpu.estimators import patch_sklearn

    words = arguments.program[arguments.program[:1] == ["--"] :]
    if not words:
        raise ValueError("no program was given; write 'cgpu run script.py' or 'cgpu run -m module'")
    if arguments.backend:
        require_available(arguments.backend)
        os.environ[BACKEND_VARIABLE] = arguments.backend  # child processes inherit it
    target = words[0]
    folder = os.getcwd() if arguments.is_module else os.path.dirname(os.path.realpath(target))
    sys.path.insert(0, folder)
    if not arguments.is_module:
        os.stat(target)
    elif not _module_exists(target):
        raise ValueError(f"there is no module named {target!r}; check the name, or install it")
    sys.argv = words
    patch_sklearn()
    if arguments.is_module:
        return partial(runpy.run_module, target, run_name="__main__", alter_sys=True)
    return partial(runpy.run_path, target, run_name="__main__")
