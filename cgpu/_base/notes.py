"""Tells the user of something that is no error, through the logger "cgpu"."""

from __future__ import annotations

import logging

from .text import printable

LOGGER = logging.getLogger("cgpu")

_causes_noted: set[str] = set()


def note(text: str) -> None:
    """Log a note as a warning, which Python prints on stderr if no logging is configured."""
    LOGGER.warning(printable(text))


def note_once(cause: str, text: str) -> None:
    """Give only the first note that has this cause in the life of the process."""
    if cause not in _causes_noted:
        _causes_noted.add(cause)
        note(text)
