"""Users' text, made safe for where it is shown."""

from __future__ import annotations

import re

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def printable(text: str) -> str:
    """With control characters spelt out, so that none can act on a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def excerpt(text: str) -> str:
    """Short, quoted and on one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def inert(text: str) -> str:
    """For a cell of a spreadsheet, which would run text that starts like a formula."""
    text = printable(text)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
