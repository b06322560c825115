"""What the user has asked of all calls. It is read only where a public function chooses how to run."""

from __future__ import annotations

import os
import threading
import weakref
from typing import Any, Self, get_args

from .arguments import check_choice, check_flag
from .exports import Exported
from .types import BackendName

_KEEP: Any = type("Keep", (), {"__repr__": lambda _: "..."})()

BACKEND_VARIABLE = "CGPU_BACKEND"
CONFIGURED: dict[str, Any] = {"backend": None, "deterministic": False, "progress": None}

_lock = threading.RLock()
_pending: list[weakref.ref[configure]] = []
"""The calls whose `with` block has not ended and may still begin, oldest first."""


def named_backend(argument: str | None = None) -> tuple[Any, str]:
    """The backend that the user has named, if any, and where. An argument comes first, and the environment last."""
    if argument is not None:
        return argument, "backend"
    if (configured := CONFIGURED["backend"]) is not None:
        return configured, "the backend of cgpu.configure"
    return os.environ.get(BACKEND_VARIABLE) or None, BACKEND_VARIABLE


class configure(Exported):
    """Set how all calls run: from now on or, in a ``with`` statement, for that block.

    What is left out stays as it is. An argument of a call overrides these settings, and they override the
    environment. They hold for every thread of the process.
    Dask's workers get those of the call that made their tasks.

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
        with _lock:
            self._changes, self._is_open = changes, False
            self._before = {name: CONFIGURED[name] for name in changes}
            CONFIGURED.update(changes)
            _pending[:] = [*(each for each in _pending if each()), weakref.ref(self)]

    def __enter__(self) -> Self:
        with _lock:
            self._is_open = True
            CONFIGURED.update(self._changes)  # another thread's block may have ended since this call
        return self

    def __exit__(self, *_: object) -> None:
        """Blocks in different threads can end in any order. A later one then inherits the value to restore."""
        with _lock:
            calls = [call for each in _pending if (call := each())]
            later = calls[calls.index(self) + 1 :] if self in calls else []
            for name, value in self._before.items():
                for call in (call for call in later if name in call._before):
                    call._before[name] = value
                    if call._is_open:
                        break
                else:
                    CONFIGURED[name] = value
            _pending[:] = [weakref.ref(call) for call in calls if call is not self]

    def __repr__(self) -> str:
        return f"cgpu.configure({', '.join(f'{name}={value!r}' for name, value in CONFIGURED.items())})"
