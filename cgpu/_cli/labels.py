"""A matrix with a label for each row, from wherever the flags of `cgpu svm` say that they are."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.arguments import check_count
from cgpu._base.notes import note
from cgpu._base.text import text_array
from cgpu._files import load, reading
from cgpu._files.account import Account
from cgpu._files.axes import TextColumn
from cgpu._files.formats.delimited import read_delimited
from cgpu._files.recognition import choose_reader
from cgpu._files.source import Source
from cgpu._files.streams import text_chunks
from cgpu._files.tables.cells import is_text
from cgpu._files.tables.rows import rows_of
from cgpu._passes import home_of
from cgpu._passes.products import columns

from .matrices import read_matrix, without_column


def _flat(labels: Any) -> np.ndarray:
    return (labels.toarray() if sp.issparse(labels) else labels).ravel()


def _from_file(path: Path, count: int) -> np.ndarray:
    """Text is the last cell of each line."""
    with reading(path):
        chunks = text_chunks(path) if choose_reader(path) is read_delimited else ()
        lines = [line for chunk in chunks for line in chunk.lines()]
        rows = rows_of(lines, 1, "\t" if any("\t" in line for line in lines) else ",")
        cells = [row.cells[-1] for row in rows if any(row.cells)]
    if 2 * sum(any(map(str.isalpha, cell)) and is_text(cell) for cell in cells[1:]) < max(1, len(cells) - 1):
        return _flat(load(path))
    if len(cells) == count + 1:
        note(f"took line 1 of {path} as its header")
    return text_array(cells[len(cells) == count + 1 :])


def _split_off(X: Any, column: int) -> tuple[Any, np.ndarray]:
    with home_of(X, "numpy") as home:
        return without_column(X, column), _flat(columns(home, np.array([column])))


def _by_place(X: Any, texts: list[TextColumn], place: int) -> tuple[Any, np.ndarray]:
    by_place = {column.place: column for column in texts if column.place is not None}
    count = X.shape[1] + len(by_place)
    place = check_count("--label-column", place, -count, count - 1) % count
    if place in by_place:
        return X, text_array(by_place[place].cells)
    return _split_off(X, place - sum(other < place for other in by_place))


def _by_key(X: Any, source: Source, path: Path, key: str) -> tuple[Any, np.ndarray]:
    if source.text_columns is None:
        return X, _flat(load(path, key))
    with reading(path):
        texts, names = source.text_columns(), source.named_axes(X.shape, Account())[1].all_names()
    if key in names:
        return _split_off(X, names.index(key))
    if column := next((column for column in texts if column.title == key), None):
        return X, text_array(column.cells)
    choices = [column.title for column in texts] + names
    raise ValueError(f"{path} has no column {key!r}; --label-key can choose from {choices[:20]}")


def _read(arguments: argparse.Namespace) -> tuple[Any, np.ndarray]:
    own_labels: list[Any] = []
    X, source = read_matrix(arguments, labels=own_labels)
    X = sp.csr_array(X) if sp.issparse(X) else X[:, None] if len(X.shape) == 1 else X
    if arguments.labels:
        return X, _from_file(arguments.labels.expanduser(), X.shape[0])
    if arguments.label_key:
        return _by_key(X, source, arguments.file, arguments.label_key)
    if arguments.label_column is not None:
        with reading(arguments.file):
            texts = source.text_columns() if source.text_columns else []
        return _by_place(X, texts, arguments.label_column)
    if not own_labels:
        raise ValueError(f"{arguments.file} has no labels of its own; give --labels, --label-key or --label-column")
    for number, labels in enumerate(own_labels, 1):
        if len(labels) != 1:
            raise ValueError(f"sample {number} has {len(labels)} labels, and an SVM needs one; give --labels")
    return X, np.ravel(own_labels)


def read_labelled(arguments: argparse.Namespace) -> tuple[Any, np.ndarray]:
    X, y = _read(arguments)
    usable = np.count_nonzero(~np.isin(y, ["", "NA"]) if y.dtype.kind in "UO" else np.isfinite(y))
    if not len(y) == usable == X.shape[0]:
        raise ValueError(f"the {X.shape[0]} rows need one finite label each, but there are {usable}; check them")
    return X, y
