"""What needs a sparse matrix's entries in another order. Only a bounded chunk of them is ever sorted at once."""

from __future__ import annotations

import itertools
from typing import Any

import cupy
import numpy as np

from cgpu._base.faults import FAILED_SORT
from cgpu._base.matrix import Sparse, spans
from cgpu._base.types import DeviceArray
from cgpu.backends._cuda import tuning
from cgpu.backends._cuda.runtime.launch import blocks_for, index_buffers, launch

_COUNT, _CHECK, _PLACE, _ADVANCE, _FIND_CUTS, _FIND_REPEATS = range(6)  # as in reorder.cu
_SPAN = 64  # as in prefix_sums.cu


def _to_prefix_sums(counts: DeviceArray) -> None:
    """Replace each count by the sum of those before it."""
    span_count, totals = blocks_for(len(counts), _SPAN), None
    if span_count > 1:
        totals = cupy.empty(span_count, counts.dtype)
        launch("prefix_sums", (counts.dtype,), blocks_for(span_count), counts, len(counts), totals, False)
        _to_prefix_sums(totals)
    launch("prefix_sums", (counts.dtype,), blocks_for(span_count), counts, len(counts), totals, True)


class _Entries:
    """The used entries of a checked CSC or COO, as reorder.cu takes them."""

    def __init__(self, X: Sparse, used: int) -> None:
        major, minor = index_buffers(X)
        self.keys, others = (major, minor) if X.layout == "coo" else (minor, major)
        values = cupy.ascontiguousarray(X.values)
        self._struct = values, self.keys, others, X.layout == "coo", X.shape[1]
        self._types = np.dtype(f"u{values.itemsize}"), self.keys.dtype
        self._findings = cupy.zeros(2, bool)
        self.chunk_size = min(max(used // tuning.SORTED_CHUNKS, tuning.LEAST_SORTED), tuning.MOST_SORTED)

    def run(
        self, stage: int, chunk: tuple[Any, int, int], cursors: Any = None, values: Any = None, columns: Any = None
    ) -> None:
        arguments = stage, self._struct, chunk, cursors, values, columns, self._findings
        launch("reorder", self._types, blocks_for(chunk[2]), *arguments)

    def sorted_chunk(self, start: int, stop: int) -> tuple[DeviceArray, int, int]:
        chunk = cupy.argsort(self.keys[start:stop]), start, stop - start
        self.run(_CHECK, chunk)
        return chunk

    def finish(self) -> bool:
        """Raise if a sort has failed, and else say whether repeats were found."""
        is_unsorted, has_repeats = self._findings.get()
        if is_unsorted:
            raise MemoryError(FAILED_SORT)
        return bool(has_repeats)


def sorted_by_rows(X: Sparse) -> Sparse:
    """A checked CSC or COO as a CSR. It is stable, so a CSC's rows come out with their columns in order."""
    used = len(X.values) if X.other_layout is not None else X.used
    entries = _Entries(X, used)
    pointers = cupy.zeros(X.shape[0] + 1, entries.keys.dtype)
    values, columns = cupy.empty(used, X.values.dtype), cupy.empty(used, pointers.dtype)
    if used:
        entries.run(_COUNT, (None, 0, used), pointers[1:])
        _to_prefix_sums(cursors := pointers[1:])  # each ends up where the next row begins
        for start, stop in spans(used, entries.chunk_size):
            chunk = entries.sorted_chunk(start, stop)
            entries.run(_PLACE, chunk, cursors, values, columns)
            entries.run(_ADVANCE, chunk, cursors)
            del chunk  # before the next is sorted
        entries.finish()
    return Sparse("csr", X.shape, values, pointers, columns, X.precise)


def runs_of_rows(X: Sparse, used: int) -> list[tuple[int, int]]:
    """Ranges of the entries of a checked CSR that hold whole rows, and are about one chunk long."""
    entries = _Entries(X.T, used)
    cuts = cupy.empty(blocks_for(used, entries.chunk_size), entries.keys.dtype)
    entries.run(_FIND_CUTS, (None, entries.chunk_size, len(cuts)), cuts)
    return list(itertools.pairwise(sorted({*cuts.get().tolist(), used})))


def has_repeats(X: Sparse, used: int) -> bool:
    """Whether a row of a checked CSR names a column twice."""
    entries = _Entries(X.T, used)
    for start, stop in runs_of_rows(X, used):
        entries.run(_FIND_REPEATS, entries.sorted_chunk(start, stop))
    return entries.finish()
