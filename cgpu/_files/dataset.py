"""Reads a file into memory: its matrix alone, or with its names, its labels and its account."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cgpu._base.exports import Exported
from cgpu._base.text import text_array
from cgpu._base.types import HostArray, SparseArray

from .account import Account
from .axes import Axis
from .opening import open_source, reading
from .source import Options


@dataclass(frozen=True, eq=False)
class Dataset(Exported):
    """All that `read` found in a file. It serves as a matrix with names, wherever one is taken.

    Parameters
    ----------
    X : numpy.ndarray or SciPy sparse array
        What `load` returns.
    row_names, column_names : ndarray of str, or None
        One for each row or column, if the file names them or gives their coordinates. The dtype is `object` where a
        few long names would make a fixed width wasteful.
    labels : ndarray, or None
        An svmlight file's, one for each row. They are floats, or tuples of floats unless every row has just one.
    notes : tuple of str
        The account: a sentence on each thing that was left out, guessed or converted.
    """

    X: HostArray | SparseArray
    row_names: NDArray[np.str_] | None
    column_names: NDArray[np.str_] | None
    labels: HostArray | None
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        extras = [name for name in ("row_names", "column_names", "labels") if getattr(self, name) is not None]
        return f"<Dataset of shape {self.X.shape}, with {', '.join([*extras, f'{len(self.notes)} notes'])}>"


def _names(axis: Axis) -> np.ndarray | None:
    return text_array(axis.all_names()) if axis.is_named else None


def _labels(of_rows: list[tuple[float, ...]]) -> np.ndarray | None:
    if not any(of_rows):
        return None
    return np.ravel(of_rows) if set(map(len, of_rows)) == {1} else np.fromiter(of_rows, object)


def load(
    path: str | os.PathLike[str], key: str | None = None, *, delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None, header_rows: int | None = None, name_columns: int | None = None,
    index_base: Literal[0, 1] | None = None, width: int | None = None, keep_axis: int | None = None,
) -> HostArray | SparseArray:  # fmt: skip
    """Read a matrix from a file, in any format of docs/files.md.

    Guesses are reported on stderr, through the logger "cgpu". The arguments override them.

    Parameters
    ----------
    path : path-like
        The file, or a Zarr folder.
    key : str, optional
        Which array, sheet or column of lists, in a file that holds several.
    delimiter : str, optional
        One character, "tab" or "space".
    decimal : {".", ","}, optional
        The decimal mark.
    header_rows : int, optional
        How many lines stand above the data.
    name_columns : int, optional
        How many leading columns are names or an index.
    index_base : {0, 1}, optional
        What svmlight indices count from. By default 0 if an index 0 appears, else 1.
    width : int, optional
        The number of columns of an svmlight file. By default its largest index tells.
    keep_axis : int, optional
        For an array of three or more dimensions: this axis gives the rows, and the others are flattened in C order.

    Returns
    -------
    numpy.ndarray or SciPy sparse array
        The matrix. `read` gives its names and labels too.
    """
    options = Options(key, delimiter, decimal, header_rows, name_columns, index_base, width, keep_axis)
    with reading(path := Path(path).expanduser()):
        return open_source(path, options, Account()).load()


def read(
    path: str | os.PathLike[str], key: str | None = None, *, delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None, header_rows: int | None = None, name_columns: int | None = None,
    index_base: Literal[0, 1] | None = None, width: int | None = None, keep_axis: int | None = None,
) -> Dataset:  # fmt: skip
    """Read a file's matrix, with its names, its labels, and an account of all else that the file holds.

    Parameters
    ----------
    path : path-like
        The file, or a Zarr folder.
    key, delimiter, decimal, header_rows, name_columns, index_base, width, keep_axis : optional
        As for `load`. They decide what the file leaves ambiguous.

    Returns
    -------
    Dataset
        Its `X` is what `load` returns for the same arguments.
    """
    options = Options(key, delimiter, decimal, header_rows, name_columns, index_base, width, keep_axis)
    account, labels = Account(), list[tuple[float, ...]]()
    with reading(path := Path(path).expanduser()):
        source = open_source(path, options, account)
        source.labels = labels
        X = source.load()
        rows, columns = source.named_axes(X.shape, account)
    return Dataset(X, _names(rows), _names(columns), _labels(labels), account.notes)
