"""The R of a tall QR factorisation. Only matrices that are small both ways come to the host."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from cgpu._base.matrix import to_host
from cgpu._base.memory import require_memory
from cgpu._base.types import Array

from .dense.whitening import ROUNDS_TO_ROUNDING, Whitening, exact_scales
from .home import Home, Part, Pass
from .rows import dense_rows, without_empty_rows


def stacked_factor(*blocks: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of some blocks, one above the other."""
    stacked = np.empty((sum(map(len, blocks)), blocks[0].shape[1]), order="F")
    np.concatenate(blocks, out=stacked)
    if not len(stacked):
        return stacked
    return scipy.linalg.qr(stacked, overwrite_a=True, mode="raw", check_finite=False)[1]


def equivalent_on_host(part: Part, block: Array) -> np.ndarray:
    """Rows with the block's Gram matrix, to the rounding of each column. From a device, a square of them."""
    if isinstance(block, np.ndarray) or len(block) <= block.shape[1]:
        return to_host(block)
    scales = exact_scales(to_host(np.abs(block).max(axis=0)))
    block, backward = block * part.put(scales), np.diag(1 / scales)
    for round_ in range(ROUNDS_TO_ROUNDING + 1):
        whitening = Whitening(to_host(block.T @ block))
        if whitening.is_last or round_ == ROUNDS_TO_ROUNDING:
            break
        block, backward = block @ part.put(whitening.forward), whitening.backward @ backward
    return whitening.factor @ backward


def triangular_factor(X: Home, columns: np.ndarray | None = None, appended: Array | None = None) -> np.ndarray:
    """R of X = QR, or of some of its columns, with more columns `appended` them."""
    d = (X.shape[1] if columns is None else len(columns)) + (0 if appended is None else appended.shape[1])
    what = f"the QR factorisation of {X.name}"
    require_memory((min(X.shape[0], 2 * d), 2 * d), np.dtype(np.float64), what, "use fewer columns")

    def step(part: Part, appended: Array | None = None) -> np.ndarray:
        R, matrix = np.empty((0, d)), without_empty_rows(part.matrix)[0] if appended is None else None
        for rows, block in dense_rows(part, matrix, columns, least_height=d):
            block = block if appended is None else np.hstack([block, appended[rows]])
            R = stacked_factor(R, equivalent_on_host(part, block))
        return R

    R = X.run(Pass(step, combine=stacked_factor, needs="rows"), [] if appended is None else [appended])
    return np.pad(R, ((0, min(X.shape[0], d) - len(R)), (0, 0)))  # for the empty rows that were left out
