"""Optional libraries: looked into without importing them, or imported on use."""

from __future__ import annotations

import importlib
import sys
from typing import Any


def imported_name(module: str, name: str) -> Any:
    """`module.name`, or None if the module is not imported, or another thread has only begun to import it."""
    return getattr(sys.modules.get(module), name, None)


def is_instance(thing: Any, module: str, *names: str) -> bool:
    """Whether it is of one of those classes. If their module was never imported, it cannot be."""
    return any(isinstance(thing, imported_name(module, name) or ()) for name in names)


def require(package: str, extra: str, needed_by: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"{needed_by} needs {package}; install cgpu with its extra, as in pip install '.[{extra}]'"
        ) from error
