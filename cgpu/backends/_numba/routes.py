"""Chooses the kernel for each operation: the first of its routes that applies. The thresholds are in `tuning`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cgpu._base.generator import Hashing, Projection
from cgpu._base.matrix import Dense, Matrix, Sparse
from cgpu.backends._costs import Rates
from cgpu.backends._routes import DIRECT, SCATTER_FIRST, Route, cheaper_order

from . import tuning
from .fused import (
    cosines,
    descent,
    dual_descent,
    gram,
    moments,
    nonnegative,
    normal,
    ratios,
    residual,
    round_trip,
    row_grams,
)
from .multiply import dense, gather, samples
from .multiply.operator_table import OperatorTable, own_table_pays
from .runtime.buffers import CACHE_LINE
from .runtime.jit import readable_in_place, suits_blas
from .runtime.threads import blas_is_within_limit, run
from .scatter.drivers import Scatter
from .scatter.samples import by_samples

RATES = Rates(tuning.NORMAL_COST, tuning.SPARSE_PENALTY)


class Choice(NamedTuple):
    """Both functions take the operation's arguments, and then whether the result must be deterministic."""

    route: Route
    applies: Callable[..., Any]
    kernel: Callable[..., Any] | None
    """None leaves the work to the caller, which composes it from other operations."""


def _always(*_: Any) -> bool:
    return True


def _is_dense(X: Matrix, *_: Any) -> bool:
    return isinstance(X, Dense)


def _is_csr(X: Matrix, *_: Any) -> bool:
    return isinstance(X, Sparse) and X.layout == "csr"


def _has_a_csr(X: Matrix, *_: Any) -> bool:
    return isinstance(X, Sparse) and (X.layout == "csr" or X.other_layout is not None)


def _is_a_lone_csr(X: Matrix, *_: Any) -> bool:
    return isinstance(X, Sparse) and X.layout == "csr" and X.other_layout is None


def _has_rows_for_blocks(X: Matrix, *_: Any) -> bool:
    return isinstance(X, Dense) and X.shape[1] * tuning.LEAST_ROWS <= tuning.ENTRIES_OF_A_BLOCK


def _is_large_and_compressed(X: Sparse, *_: Any) -> bool:
    is_plain = X.layout != "coo" and X.values.dtype.char in "fdilq" and X.values.dtype.isnative
    return is_plain and len(X.values) >= tuning.LEAST_COMPILED_MOMENTS


def _is_plain_csr(X: Matrix, *_: Any) -> bool:
    return isinstance(X, Sparse) and X.layout == "csr" and X.values.dtype == X.dtype


def _is_small(X: Matrix, T: Projection, *_: Any) -> bool:
    return not X.sparse and X.shape[0] * T.rows * (X.shape[1] + 8) * T.layers <= tuning.SMALL_PRODUCT


def _repays_hashing_first(X: Matrix, S: Hashing, *_: Any) -> bool:
    """Whether X is dense samples, whose sketches take longer to pass through memory than its features take to hash."""
    n, count = X.shape
    if count < tuning.FEWEST_SAMPLES or not isinstance(X, Dense) or S.layers > 1 or X.row_major:
        return False
    return n <= tuning.MOST_FEATURES and count * S.buckets * X.dtype.itemsize >= tuning.SKETCH_BYTES_OF_A_HASH * n


def _fills_its_sketches(X: Matrix, S: Hashing, *_: Any) -> bool:
    return S.buckets <= X.shape[0] and _repays_hashing_first(X, S)


def _has_many_samples(X: Matrix, T: Projection, _: bool) -> bool:
    if not T.hashing or not _repays_hashing_first(X, T.hashing):
        return False
    n, count = X.shape
    occupied = -T.hashing.buckets * math.expm1(-n / T.hashing.buckets)
    saved = T.rows * (n - occupied)
    saves_enough = saved > tuning.LEAST_SAVED * n and saved * count > tuning.LEAST_SAVED_IN_ALL
    fits = T.rows * occupied <= tuning.LARGEST_SAMPLE_TABLE
    return fits and (saves_enough or n > tuning.FEATURES_PER_BUCKET * occupied) and not _is_small(X, T)


def _gathering_pays(X: Matrix, T: Projection, _: bool) -> bool:
    if not isinstance(X, Sparse):
        return False
    stored, row_bytes = len(X.values), T.rows * X.dtype.itemsize
    if stored * (row_bytes + CACHE_LINE) * T.layers <= tuning.WORK_OF_A_STAGE:
        return True
    if row_bytes <= CACHE_LINE and own_table_pays(T, X):
        return True
    if not T.hashing or T.layers > 1 or X.layout != "csc" or 4 * T.rows * T.hashing.buckets > tuning.TABLE_BYTES:
        return False
    cells = T.hashing.buckets * X.shape[1]
    is_cheaper = tuning.GATHER_COST * stored * T.rows < cells * (T.rows + tuning.CELL_COST)
    return cells * X.dtype.itemsize > tuning.TABLE_BYTES and is_cheaper


def _scattering_pays(X: Matrix, T: Projection, _: bool) -> bool:
    return cheaper_order(T, X, RATES) is SCATTER_FIRST


def _own_entries_fit(X: Matrix, T: Projection) -> bool:
    return X.shape[0] * T.rows * X.dtype.itemsize <= tuning.TABLE_BYTES


def _blas_will_do(X: Matrix, T: Projection, deterministic: bool) -> bool:
    """Whether one BLAS product suits. With a hashing, no kernel follows that its spinning threads would slow."""
    if X.sparse or X.values.size * T.rows <= tuning.SERIAL_PRODUCT:
        return not X.sparse
    is_last = T.hashing is not None and not deterministic
    return is_last and _own_entries_fit(X, T) and suits_blas(X.values, X.dtype) and blas_is_within_limit()


def _has_few_columns(X: Matrix, T: Projection, _: bool) -> bool:
    is_thin = 1 < X.shape[1] <= tuning.MOST_FEW_COLUMNS and T.rows >= tuning.FEWEST_LANES
    return not X.sparse and is_thin and not _own_entries_fit(X, T)


def _table_pays(X: Sparse, T: Projection, _: bool) -> bool:
    """Tiles go straight into the processor's cache, so they are better to draw unless there are several chunks."""
    table, stored = OperatorTable(T, X), len(X.values)
    limit = tuning.TABLE_BYTES if stored > 2 * tuning.USUAL_CHUNK else tuning.TILE_BYTES
    return table.height <= min(stored // 2, limit // (T.rows * table.dtype.itemsize))


def _streams_one_vector(X: Matrix, table: np.ndarray, *_: Any) -> bool:
    is_long = not X.sparse and X.shape[1] >= tuning.LEAST_STREAMED_COLUMNS
    return is_long and table.shape[1] == 1 and readable_in_place(X.values, table.dtype)


def _streams_few_sides(X: Matrix, x: np.ndarray, *_: Any) -> bool:
    is_plain_dense = not X.sparse and readable_in_place(X.values, X.dtype)
    return _is_plain_csr(X) or (is_plain_dense and x.shape[1] <= tuning.MOST_SIDES)


def _pairs_beat_blocks(X: Matrix, *_: Any) -> bool:
    return isinstance(X, Sparse) and tuning.PAIR_COST * gram.pair_count(X) <= X.shape[0] * X.shape[1] ** 2 / 2


def _pairs_beat_a_product(X: Matrix, factor: np.ndarray, may_square: bool, _: bool) -> bool:
    product = tuning.SPARSE_PENALTY * X.values.size * factor.shape[1]
    return may_square and isinstance(X, Sparse) and tuning.PAIR_COST * gram.pair_count(X) <= product


def _scatter(method: Callable[[Scatter], np.ndarray]) -> Callable[[Matrix, Hashing, bool], np.ndarray]:
    return lambda X, S, deterministic: method(Scatter(S, X, deterministic))


def _when(applies: Callable[..., Any], name: str, reason: str, kernel: Callable[..., Any] | None = None) -> Choice:
    return Choice(Route(name, reason), applies, kernel)


def _only(kernel: Callable[..., Any]) -> list[Choice]:
    return [_when(_always, "kernel", "it is the only route", kernel)]


_COMPOSED = _when(_always, "composed", "no fused kernel would gain on this input")
CHOICES: dict[str, list[Choice]] = {
    "sketch": [
        _when(_is_small, "direct", "the product is too small to repay any saving of work"),
        _when(_has_many_samples, "direct", "blocks of samples can be scattered and multiplied in the cache"),
        _when(_gathering_pays, "direct", "reading a table for each entry beats writing S @ X and reading it back"),
        Choice(SCATTER_FIRST, _scattering_pays, None),
        Choice(DIRECT, _always, None),
    ],
    "scatter": [
        _when(lambda X, *_: not X.sparse and X.row_major, "rows", "X is in C order", _scatter(Scatter.by_rows)),
        _when(_fills_its_sketches, "samples", "X has many samples, which share their hashes", by_samples),
        _when(_is_dense, "stripes", "X is in Fortran order", _scatter(Scatter.by_stripes)),
        _when(lambda X, *_: X.layout == "csc", "columns", "each column has its own sums", _scatter(Scatter.by_columns)),
        _when(_always, "entries", "X's entries come in any column", _scatter(Scatter.by_entries)),
    ],
    "project": [
        _when(_has_many_samples, "sample blocks", "X has many samples of many features", samples.project_samples),
        _when(_blas_will_do, "BLAS", "T is small, and the threads of BLAS start soonest", dense.project_by_blas),
        _when(_has_few_columns, "few columns", "BLAS would spend its time on copying T",
              partial(dense.project_by_tiles, has_few_columns=True)),
        _when(_is_dense, "dense tiles", "T is large, or more kernels follow", dense.project_by_tiles),
        _when(_table_pays, "whole table", "each of its rows is read often",
              partial(gather.project_sparse, draws_table=True)),
        _when(_always, "sparse tiles", "a whole table would be too large", gather.project_sparse),
    ],
    "multiply": [
        _when(_is_dense, "BLAS blocks", "X is dense", dense.multiply_dense),
        _when(_always, "gather", "X is sparse", gather.multiply_sparse),
    ],
    "moments": [
        _when(_is_dense, "one pass", "X is dense", moments.dense_moments),
        _when(_is_large_and_compressed, "entries", "X is a large CSR or CSC", moments.sparse_moments),
        _COMPOSED,
    ],
    "normal residual": [
        _when(_streams_few_sides, "streamed rows", "a row is used twice while it is in cache", residual.by_rows),
        _when(_is_dense, "dense blocks", "a block is used twice while it is in cache", normal.residual_by_blocks),
        _COMPOSED,
    ],
    "normal product": [
        _when(_streams_one_vector, "streamed rows", "BLAS would read X twice for one vector", normal.by_dense_rows),
        _when(_is_dense, "dense blocks", "a block is used twice while it is in cache", normal.by_blocks),
        _when(_is_plain_csr, "sparse rows", "a row is used twice while it is in cache", normal.by_sparse_rows),
        _COMPOSED,
    ],
    "gram": [
        _when(_pairs_beat_blocks, "pairs", "X's rows have few entries", gram.sparse_gram),
        _when(_always, "dense blocks", "X's rows have many entries", gram.dense_gram),
    ],
    "quadratic forms": [
        _when(_pairs_beat_a_product, "pairs", "X's rows have few entries", gram.sparse_forms),
        _COMPOSED,
    ],
    "ratio product": [
        _when(_has_a_csr, "gather", "X is a CSR, or keeps one", ratios.by_gathering),
        _when(lambda X, *_: X.sparse and X.layout == "csc", "scatter", "X is a CSC", ratios.by_scattering),
        _COMPOSED,
    ],
    "round trip": [
        _when(_has_rows_for_blocks, "dense blocks", "a block is used twice in cache", round_trip.by_dense_blocks),
        _when(_is_a_lone_csr, "sparse blocks", "X keeps no transposed copy", round_trip.by_sparse_blocks),
        _COMPOSED,
    ],
    "row grams": [_when(_is_csr, "batches", "X is a CSR", row_grams.row_grams), _COMPOSED],
    "fitted entries": _only(row_grams.fitted_entries),
    "newton steps": _only(row_grams.newton_steps),
    "independent calls": _only(lambda function, tasks, _: run(function, tasks) if tasks else []),
    "dual epoch": _only(dual_descent.dual_epoch),
    "cosines": _only(cosines.to_cosines),
    "extrapolated descent": _only(descent.extrapolated_descent),
    "multiplicative step": _only(ratios.multiplicative_step),
    "nonnegative fit": _only(nonnegative.active_set),
}  # fmt: skip


def choose(operation: str, X: Any, *arguments: Any) -> Choice:
    """The route for an operation, which the logger gives with its reason at the level DEBUG."""
    for choice in CHOICES[operation]:
        if choice.applies(X, *arguments):
            break
    if isinstance(X, Dense | Sparse):
        choice.route.log(operation, X)
    return choice
