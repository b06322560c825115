"""Runs a pass over pieces of X, one after another."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from cgpu._base.matrix import Matrix, to_host
from cgpu._base.memory import require_memory
from cgpu._base.types import HomeArray
from cgpu._passes.home import Home, Pass, Uploads, add
from cgpu._passes.spill import Spill


def traverse_pieces(
    home: Home, pieces: Iterable[tuple[int, int, Matrix]], work: Pass, by_rows: Sequence[HomeArray],
    by_columns: Sequence[HomeArray], call: Callable[..., Any] = operator.call, spill: Spill | None = None,
) -> Any:  # fmt: skip
    """Give the pass one piece after another. All that needs a device's memory goes through `call`."""
    uploads, combine = Uploads(spill), operator.iadd if work.combine is add else work.combine

    def combined(run: Iterable[tuple[int, int, Matrix]]) -> Any:
        """The result for a run of pieces, in the memory that they are in."""
        total = None
        for top, left, matrix in run:
            operands = [
                array if length == len(array) else array[start : start + length]
                for arrays, start, length in zip((by_rows, by_columns), (top, left), matrix.shape, strict=True)
                for array in arrays
            ]
            result = call(work.on, matrix, top, left, home.setting, operands, uploads)
            with np.errstate(over="ignore", invalid="ignore"):
                total = result if total is None else call(combine, total, result)
            del matrix, result
            uploads.drop_unused()
        return total

    if not (output := work.output):
        return combined(pieces)
    axis, shape = output.axis, (home.shape[output.axis], output.width)
    require_memory(shape, output.dtype, mend="ask for fewer components, or use 'cgpu sketch'")
    out = np.zeros(shape, output.dtype)
    for (start, length), run in itertools.groupby(pieces, lambda each: (each[:2][axis], each[2].shape[axis])):
        with np.errstate(over="ignore", invalid="ignore"):
            out[start : start + length] += to_host(combined(run))
    return out
