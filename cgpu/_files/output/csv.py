"""Writes a matrix as CSV, with the names of its rows and columns."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from cgpu._base.matrix import spans
from cgpu._base.text import inert
from cgpu._files.axes import Axis

_BLOCK_ENTRIES = 2**16


def is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def write_csv(file: BinaryIO, matrix: np.ndarray, rows: Axis, columns: Sequence[str]) -> None:
    """The first cell is empty, which marks a header and an index. The numbers read back exactly."""
    if matrix.dtype.kind == "c":
        raise ValueError("the result is complex, which a CSV cannot hold; save it as .npy")
    # Without its mark, a spreadsheet takes UTF-8 for a legacy code page.
    is_plain = all(map(str.isascii, columns)) and all(rows.name(place).isascii() for place in range(rows.size))
    text = io.TextIOWrapper(file, "utf-8" if is_plain else "utf-8-sig", newline="")
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["", *map(inert, columns)])
    for top, bottom in spans(len(matrix), _BLOCK_ENTRIES // max(1, len(columns))):
        block = np.asarray(matrix[top:bottom])
        numbers = block.astype(str).astype(float) if block.dtype == np.float32 else block  # the shortest digits
        writer.writerows([inert(rows.name(place)), *row] for place, row in enumerate(numbers.tolist(), top))
    text.detach()
