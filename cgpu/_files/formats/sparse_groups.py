"""A sparse matrix in an HDF5 or Zarr group of values, indices and pointers, as AnnData, 10x and MATLAB store it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.faults import check_structure
from cgpu._base.matrix import Sparse, spans
from cgpu._files import source
from cgpu._files.axes import as_text
from cgpu._files.source import FileError, UnreadPiece, complex_from


@dataclass(frozen=True)
class Entry:
    shape: tuple[int, int]
    by_columns: bool
    members: tuple[str, str, str]
    """The names of its values, indices and pointers."""


def values_of(array: Any, where: Any) -> np.ndarray:
    """MATLAB stores complex numbers as records."""
    block = np.asarray(array[where])
    return complex_from(block["real"], block["imag"]) if block.dtype.names else block


def describe_sparse(node: Any) -> Entry | None:
    attributes = node.attrs
    if "MATLAB_sparse" in attributes:
        return Entry(
            (int(attributes["MATLAB_sparse"]), node["jc"].shape[0] - 1), by_columns=True, members=("data", "ir", "jc")
        )
    members = ("data", "indices", "indptr")
    if not all(name in node for name in members):
        return None
    shape = node["shape"][:] if "shape" in node else attributes.get("shape", attributes.get("h5sparse_shape"))
    if shape is None:
        return None
    n, d = map(int, shape)
    layout = as_text(attributes.get("encoding-type", attributes.get("h5sparse_format", attributes.get("format", ""))))
    if not layout and n == d and "barcodes" not in node:
        raise FileError("has a square sparse matrix that may be CSR or CSC; give its group the attribute 'format'")
    return Entry((n, d), layout.startswith("csc") if layout else node["indptr"].shape[0] == d + 1, members)


def sparse_parts(group: Any, entry: Entry) -> Iterator[UnreadPiece]:
    owners, other = entry.shape[::-1] if entry.by_columns else entry.shape
    values, indices, all_pointers = (group.get(name, np.empty(0, np.int64)) for name in entry.members)
    if all_pointers.shape != (owners + 1,) or values.shape != indices.shape or all_pointers[0] != 0:
        raise FileError(f"has a sparse matrix whose arrays do not fit its shape {entry.shape}; save it again")
    entries = source.PART_BYTES // 16

    def read(pointers: np.ndarray) -> Any:
        run = slice(int(pointers[0]), int(pointers[-1]))
        view = Sparse(
            "csr",
            (len(pointers) - 1, other),
            values_of(values, run),
            pointers - pointers[0],
            np.asarray(indices[run]),
        )
        check_structure(view.T if entry.by_columns else view)
        index = np.int32 if other < 2**31 else np.int64
        block = sp.csr_array((view.values, view.columns.astype(index), view.rows.astype(index)), shape=view.shape)
        return block.T if entry.by_columns else block

    for first, last in spans(owners, max(1, entries // 32)):
        pointers, top = np.asarray(all_pointers[first : last + 1]).astype(np.int64), 0
        while top < last - first:
            bottom = max(top + 1, int(np.searchsorted(pointers, pointers[top] + entries, side="right")) - 1)
            yield UnreadPiece(partial(read, pointers[top : bottom + 1]), (first + bottom) / owners)
            top = bottom
