"""Looks into optional libraries without importing them."""

from __future__ import annotations

import sys
from typing import Any


def imported_name(module: str, name: str) -> Any:
    """`module.name`, or None if the module is not imported, or another thread has only begun to import it."""
    return getattr(sys.modules.get(module), name, None)
