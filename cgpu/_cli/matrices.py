"""The matrix of a command that makes several passes: loaded if it is small, and else read on each of them."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cgpu._base.chunked import Piece, Stream
from cgpu._base.matrix import Dense, Sparse
from cgpu._base.memory import available_bytes
from cgpu._files import open_source, reading
from cgpu._files.account import Account
from cgpu._files.identity import fingerprint
from cgpu._files.scan import Scan
from cgpu._files.source import Source
from cgpu._files.streams import open_bytes, stored_bytes

from .common import file_options

_LARGEST_LOADED = 2**29
_COPIES = 8  # that loading and the work on it may take
_COMPRESSION = 8


def add_memory_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--in-memory", action="store_true", help="load even a large file, rather than read it on each pass"
    )


def _estimated_bytes(path: Path, source: Source) -> int:
    n, d = source.shape
    if n is not None and d is not None and not source.sparse:
        return 8 * n * d
    if path.is_dir():
        return _COMPRESSION * stored_bytes(path)
    with open_bytes(path) as (stream, file):
        return path.stat().st_size * (1 if stream is file else _COMPRESSION)


def read_matrix(
    arguments: argparse.Namespace, whole: bool = False, labels: list[Any] | None = None
) -> tuple[Any, Source]:
    """A NumPy or SciPy array, or a `Stream`; and its source. A format that has labels adds each row's to the list."""
    path, options = arguments.file.expanduser(), file_options(arguments)
    identity = fingerprint(path)
    with reading(path):
        source = open_source(path, options, Account())
        source.labels = labels
        is_small = _estimated_bytes(path, source) <= min(_LARGEST_LOADED, available_bytes() // _COPIES)
        if whole or arguments.in_memory or is_small or not source.streams:
            return source.load(), source
    stream = Scan(path, options, source, identity)._as_matrix()[0]
    source.labels = None
    return stream, source


def _mapped(X: Stream, function: Callable[[Piece], Piece], shape: tuple[int, int]) -> Stream:
    def pieces() -> Any:
        return (piece for piece in map(function, X.pieces()) if piece.matrix.shape[1])

    return replace(X, shape=shape, transposed=False, stored_order=X.order, stored_pieces=pieces)


def shifted(X: Any, amount: float) -> Any:
    """A dense matrix plus a number."""
    if not isinstance(X, Stream):
        return X + amount
    return _mapped(
        X,
        lambda piece: piece._replace(matrix=replace(piece.matrix, values=piece.matrix.values + amount)),
        X.shape,
    )


def without_column(X: Any, column: int) -> Any:
    if not isinstance(X, Stream):
        return X[:, np.delete(np.arange(X.shape[1]), column)]

    def cut(piece: Piece) -> Piece:
        matrix, place = piece.matrix, column - piece.left
        if not 0 <= place < matrix.shape[1]:
            return piece._replace(left=piece.left - (place < 0))
        if isinstance(matrix, Dense):
            return piece._replace(matrix=Dense(np.delete(matrix.values, place, axis=1)))
        rows, columns = matrix.coordinates()
        kept = columns != place
        entries = matrix.values[kept], rows[kept], columns[kept] - (columns[kept] > place)
        return piece._replace(matrix=Sparse("coo", (matrix.shape[0], matrix.shape[1] - 1), *entries))

    return _mapped(X, cut, (X.shape[0], X.shape[1] - 1))
