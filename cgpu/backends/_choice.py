"""Chooses how a call runs. Every public function does so once, and hands the outcome down.

If the user names no backend, a small job goes to numpy, which has nothing to import or to compile. That follows from
the job alone, never from a clock or a cache, so a call always gives the same bits.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import NamedTuple, get_args

from cgpu._base.chunked import Chunked, Graph
from cgpu._base.collection import paused_collection
from cgpu._base.configuration import CONFIGURED, named_backend
from cgpu._base.matrix import Matrix, on_host
from cgpu._base.notes import note_once
from cgpu._base.types import BackendName

from . import _cuda

NAMES: tuple[BackendName, ...] = get_args(BackendName)

_COMPILING_SECONDS = 4.0
_LEAST_COUNTED_SECONDS = 1e-3  # a shorter call is mostly Python, on either backend

_seconds_spent = 0.0


class Execution(NamedTuple):
    """How one call runs."""

    backend: BackendName | None
    """None only for a Dask array, whose workers then each choose for their own chunks."""
    deterministic: bool = False
    progress: bool | None = None
    is_small_job: bool = False
    """Whether it has numpy only for being small."""
    has_tall_host_arrays: bool = False
    """Whether X goes to a GPU in pieces. Otherwise, what that leaves to the host is not worth compiling for."""

    def for_host_arrays(self) -> Execution:
        """How the small arrays of the same problem are worked on, which are on the host wherever X is."""
        wants_numba = self.backend in ("numba", None) or (self.backend == "cuda" and self.has_tall_host_arrays)
        has_numba = wants_numba and not why_unavailable("numba")
        return self._replace(backend="numba" if has_numba else "numpy")


@functools.cache
def why_unavailable(name: str) -> str | None:
    if name == "cuda":
        return _cuda.find_problem()
    try:
        with paused_collection():
            importlib.import_module(f"._{name}", __package__)
    except (ImportError, OSError) as error:
        return f"{' '.join(str(error).split())}; install it with 'pip install {name}'"
    return None


def require_available(name: str) -> None:
    if reason := why_unavailable(name):
        raise RuntimeError(f"the {name} backend is unavailable: {reason}")


def _check_named(name: str, origin: str, *, is_on_host: bool, runs_here: bool) -> None:
    if name not in NAMES:
        raise ValueError(f"{origin} must be one of {', '.join(map(repr, NAMES))}, not {name!r}")
    if not is_on_host and name != "cuda":
        raise ValueError(f"X is on a GPU, but {origin} is {name!r}; use 'cuda', or bring X to the host with X.get()")
    if runs_here:
        require_available(name)


def choose_execution(
    X: Matrix | Chunked, backend: BackendName | None, is_small: Callable[[], bool], deterministic: bool | None = None
) -> Execution:
    """Decide how a call runs: by its arguments, `configure`, the environment, and lastly X's memory and size."""
    deterministic = CONFIGURED["deterministic"] if deterministic is None else bool(deterministic)
    name, origin = named_backend(backend)
    is_on_host, runs_here = (X.on_host, not isinstance(X, Graph)) if isinstance(X, Chunked) else (on_host(X), True)
    if name is None:
        if is_on_host and is_small():
            return Execution("numpy", deterministic, CONFIGURED["progress"], is_small_job=True)
        if not runs_here:
            return Execution(None, deterministic, CONFIGURED["progress"])
        name = "cuda" if not is_on_host else "numpy" if why_unavailable("numba") else "numba"
    _check_named(name, origin, is_on_host=is_on_host, runs_here=runs_here)
    return Execution(name, deterministic, CONFIGURED["progress"])


def count_time(seconds: float) -> None:
    """Add up the time of the jobs that went to numpy for being small. It has no say in any choice."""
    global _seconds_spent
    if seconds > _LEAST_COUNTED_SECONDS and _seconds_spent <= _COMPILING_SECONDS:
        _seconds_spent += seconds
        with contextlib.suppress(ValueError):  # raised for a module that has been barred
            if _seconds_spent > _COMPILING_SECONDS and importlib.util.find_spec("numba"):
                note_once(
                    "small jobs",
                    "small jobs use the numpy backend, and have now taken longer than compiling would; "
                    'backend="numba", here or in cgpu.configure, is quicker for many of them',
                )
