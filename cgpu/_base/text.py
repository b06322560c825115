"""Users' text, made safe for where it is shown."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

_HARMLESS_PADDING = 2**21  # characters
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def printable(text: str) -> str:
    """The text with its control characters spelt out, so that none can act on a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def excerpt(text: str) -> str:
    """Short, quoted and on one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def inert(text: str) -> str:
    """The text as a cell that a spreadsheet will not run as a formula."""
    text = printable(text)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def text_array(texts: Sequence[str]) -> np.ndarray:
    """An array of `str_` or, where one long text would pad all the others to many times their size, of objects."""
    lengths = list(map(len, texts))
    is_wasteful = len(lengths) * max(lengths, default=0) > max(_HARMLESS_PADDING, 8 * sum(lengths))
    return np.array(texts, object if is_wasteful else str)
