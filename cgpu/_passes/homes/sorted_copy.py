"""A temporary copy of a stream, from which runs of whole rows can be read, whatever order it came in."""

from __future__ import annotations

import itertools
import math
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cgpu._base import chunked
from cgpu._base.chunked import Piece
from cgpu._base.faults import check_structure
from cgpu._base.matrix import Dense, Sparse, spans
from cgpu._base.notes import note
from cgpu._base.scratch import ScratchFile, Stored
from cgpu.backends import as_csr

_STRIDE = 256  # of the sparse entries whose rows are kept in memory, to find the others by


class _StoredPiece(NamedTuple):
    """A piece on disk, sorted by row."""

    offset: int
    top: int
    left: int
    shape: tuple[int, ...]
    marks: np.ndarray | None


class SortedCopy:
    def __init__(self, file: ScratchFile, shape: tuple[int, int], dtype: np.dtype, name: str) -> None:
        self._file, self._shape, self._dtype, self._name = file, shape, dtype, name
        index = np.int32 if max(shape) < 2**31 else np.int64
        self._entry = np.dtype([("row", index), ("column", index), ("value", dtype)])
        self._stored: list[_StoredPiece] = []

    def fill(self, pieces: Iterator[Piece]) -> None:
        folder = tempfile.gettempdir()
        note(f"{self._name} is needed in another order than it is stored in, so a copy goes to {folder} (TMPDIR)")
        for top, left, matrix, _ in pieces:
            if isinstance(matrix, Dense):
                content, marks = np.ascontiguousarray(matrix.values, self._dtype), None
            else:
                content = self._sorted_entries(matrix, top, left)
                marks = content["row"][::_STRIDE].copy()
            self._stored.append(_StoredPiece(self._file.store(content).offset, top, left, content.shape, marks))

    def _sorted_entries(self, matrix: Sparse, top: int, left: int) -> np.ndarray:
        check_structure(matrix)
        rows, columns = matrix.coordinates()
        keys = rows.astype(np.uint16) if matrix.shape[0] <= 2**16 else rows  # NumPy sorts those by radix
        order, entries = np.argsort(keys, kind="stable"), np.empty(len(rows), self._entry)
        entries["row"], entries["column"], entries["value"] = (
            rows[order],
            columns[order],
            matrix.values[order],
        )
        entries["row"] += top
        entries["column"] += left
        return entries

    def _read(self, piece: _StoredPiece, start: int, stop: int, dtype: np.dtype) -> np.ndarray:
        """A piece's rows, or its entries, from `start` to `stop`."""
        offset = piece.offset + start * math.prod(piece.shape[1:]) * dtype.itemsize
        return self._file.fetch(Stored(offset, (stop - start, *piece.shape[1:]), dtype))

    def _dense_strip(self, top: int, bottom: int) -> Dense:
        out = np.zeros((bottom - top, self._shape[1]), self._dtype)
        for piece in self._stored:
            first, last = max(top, piece.top), min(bottom, piece.top + piece.shape[0])
            if first < last:
                block = self._read(piece, first - piece.top, last - piece.top, self._dtype)
                out[first - top : last - top, piece.left : piece.left + piece.shape[1]] = block
        return Dense(out)

    def _sparse_strip(self, top: int, bottom: int) -> Sparse:
        runs = []
        for piece in self._stored:
            assert piece.marks is not None
            first, last = np.searchsorted(piece.marks, [top, bottom]).tolist()
            run = self._read(piece, max(first - 1, 0) * _STRIDE, min(last * _STRIDE, piece.shape[0]), self._entry)
            runs.append(run[slice(*np.searchsorted(run["row"], [top, bottom]))])
        rows, columns, values = (np.concatenate([run[name] for run in runs]) for name in ("row", "column", "value"))
        strip = Sparse("coo", (bottom - top, self._shape[1]), values, rows - top, columns)
        return as_csr(strip) if 0 < bottom - top <= 4 * len(values) else strip

    def strips(self) -> Iterator[Piece]:
        n, d = self._shape
        if marks := [piece.marks for piece in self._stored if piece.marks is not None]:
            every = max(1, chunked.PART_ENTRIES // (4 * _STRIDE))
            cuts = np.sort(np.concatenate(marks))[every::every].tolist()
            bounds = list(itertools.pairwise(sorted({0, n, *cuts})))
        else:
            bounds = list(spans(n, chunked.PART_ENTRIES // d))
        strip = self._sparse_strip if marks else self._dense_strip
        return (Piece(top, 0, strip(top, bottom), bottom / n) for top, bottom in bounds)
