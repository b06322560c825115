"""What the user has asked of all calls. It is read only where a public function settles how to run."""

from __future__ import annotations

import os
from typing import Any, Self, get_args

from .arguments import check_choice, check_flag
from .exports import Exported
from .types import BackendName

_KEEP: Any = type("Keep", (), {"__repr__": lambda _: "..."})()

CONFIGURED: dict[str, Any] = {"backend": None, "deterministic": False, "progress": None}


def named_backend(argument: str | None = None) -> tuple[Any, str]:
    """The backend that the user has named, if any, and where. An argument comes first, and the environment last."""
    if argument is not None:
        return argument, "backend"
    if (configured := CONFIGURED["backend"]) is not None:
        return configured, "the backend of cgpu.configure"
    return os.environ.get("CGPU_BACKEND") or None, "CGPU_BACKEND"


class configure(Exported):
    """Set how all calls run: from now on or, in a ``with`` statement, for that block.

    What is left out stays as it is. An argument of a call beats these settings, and they beat the environment. They
    hold for every thread of the process. Dask's workers get those of the call that made their tasks.

    Parameters
    ----------
    backend : {"numpy", "numba", "cuda", None}
        What computes. None gives the choice back to ``CGPU_BACKEND``, or else to cgpu.
    deterministic : bool
        Give the same bits whatever the number of threads and the order in which they run, in products and solvers.
    progress : bool or None
        Whether work that takes over two seconds shows a bar. With None it does on a terminal and in a notebook.

    Examples
    --------
    >>> with configure(backend="numpy", deterministic=True):
    ...     sketch(np.ones(100), 4, seed=0).shape
    (4,)
    """

    def __init__(
        self, *, backend: BackendName | None = _KEEP, deterministic: bool = _KEEP, progress: bool | None = _KEEP
    ) -> None:
        changes: dict[str, Any] = {}
        if backend is not _KEEP:
            check_choice("backend", backend, (*get_args(BackendName), None))
            changes["backend"] = backend
        if deterministic is not _KEEP:
            changes["deterministic"] = check_flag("deterministic", deterministic)
        if progress is not _KEEP:
            changes["progress"] = None if progress is None else check_flag("progress", progress)
        self._before = {name: CONFIGURED[name] for name in changes}
        CONFIGURED.update(changes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        CONFIGURED.update(self._before)

    def __repr__(self) -> str:
        return f"cgpu.configure({', '.join(f'{name}={value!r}' for name, value in CONFIGURED.items())})"
