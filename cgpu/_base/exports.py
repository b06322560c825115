"""Gives public names their public paths, so that pickles do not depend on the package's layout."""

from __future__ import annotations

import abc
import copyreg
import pkgutil
import sys
from typing import Any

_PUBLIC_PATHS: dict[type, str] = {}


class _PickledByPublicPath(abc.ABCMeta):
    """A class keeps its true `__module__`, by which `inspect` finds its source."""


class Exported(metaclass=_PickledByPublicPath):
    """The base of every public class."""


def _reduce(kind: type) -> Any:
    return (pkgutil.resolve_name, (_PUBLIC_PATHS[kind],)) if kind in _PUBLIC_PATHS else kind.__qualname__


copyreg.pickle(_PickledByPublicPath, _reduce)


def publish(package: str) -> None:
    """Make pickles name a package's exports as its own, wherever they are defined. It skips those not yet imported."""
    module = sys.modules[package]
    for name in module.__all__:
        if isinstance(member := vars(module).get(name), type):
            _PUBLIC_PATHS[member] = f"{package}:{name}"
        elif callable(member):
            member.__module__ = package
