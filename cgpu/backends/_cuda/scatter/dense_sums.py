"""`S @ X` for dense X: which kernel, and how the work is cut up."""

from __future__ import annotations

from cgpu._base.generator import Hashing
from cgpu._base.matrix import Dense
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.runtime.launch import (
    BLOCK,
    Struct,
    blocks_for,
    dense_struct,
    full_grid,
    hashing_struct,
    launch,
    multiprocessors,
    power_of_two,
    tile_bytes,
)
from cgpu.backends._cuda.runtime.sink import accumulate

_WIDEST_STRIPE = 8


def _fragment(lines: DeviceArray) -> tuple[bool, int]:
    """Whether each row of an array can be read in aligned packs, and the `Fragment`'s N."""
    (between, along), size = lines.strides, lines.itemsize
    count = min(16 // size, 8)
    offsets = lines.data.ptr, lines.shape[1] * size, between if len(lines) > 1 else 0
    aligned = along == size and not any(offset % (count * size) for offset in offsets)
    return aligned, count if aligned else 4


def _patch_height(n: int, across: int, least: int, multiple: int) -> int:
    return blocks_for(max(blocks_for(n * across, full_grid()), least), multiple) * multiple


def _by_rows(S: Hashing, X: Dense, exact: bool) -> DeviceArray:
    (n, d), (aligned, count) = X.shape, _fragment(X.values)
    # Unaligned, a team of at least eight reads whole sectors.
    team = power_of_two(max(blocks_for(d, count), 1 if aligned else min(d, 8)), 32)
    across = blocks_for(d, team * count)
    height = _patch_height(n, across, 1, 4 * BLOCK // team)

    def run(sink: Struct) -> None:
        arguments = hashing_struct(S, X.dtype), dense_struct(X.values), team, height, sink
        launch(
            "scatter_rows",
            (X.dtype, X.values.dtype, aligned, S.layers > 1, exact),
            across * blocks_for(n, height),
            *arguments,
        )

    return accumulate((S.buckets, d), X.dtype, n * d, exact, run, planes=count if aligned else 1)


def _by_columns(S: Hashing, X: Dense, exact: bool) -> DeviceArray:
    (n, d), (aligned, count) = X.shape, _fragment(X.values.T)
    width = power_of_two(d, _WIDEST_STRIPE)
    fitting = 1 << (tile_bytes() // (S.buckets * X.dtype.itemsize)).bit_length() >> 1
    least_rows = tuning.TERMS_PER_TILE_CELL * S.buckets
    tiled = not exact and fitting >= min(width, tuning.LEAST_TILED_STRIPE) and n * S.layers >= least_rows
    if tiled and X.values.size > tuning.LARGE_LAUNCH:  # the tall patches that a tile needs must still fill the device
        tiled = blocks_for(d, min(width, fitting)) * (n // (2 * least_rows)) >= multiprocessors()
    width = min(width, fitting) if tiled else width
    across = blocks_for(d, width)
    height = _patch_height(n, across, 2 * least_rows if tiled else 1, BLOCK * count)

    def run(sink: Struct) -> None:
        parameters = X.dtype, X.values.dtype, aligned, S.layers > 1, width, tiled, exact
        launch(
            "scatter_columns", parameters, across * blocks_for(n, height),
            hashing_struct(S, X.dtype), dense_struct(X.values), height, S.buckets, sink,
            shared_bytes=tiled * S.buckets * width * X.dtype.itemsize,
        )  # fmt: skip

    return accumulate((S.buckets, d), X.dtype, n * d, exact, run, contended=not tiled)


def scatter(S: Hashing, X: Dense, exact: bool) -> DeviceArray:
    return (_by_rows if X.row_major or S.buckets >= 2**31 else _by_columns)(S, X, exact)
