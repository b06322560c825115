"""A file as a lazy matrix, which is read again on each pass."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np

from cgpu._base.chunked import Chunked, Order, Piece, Stream
from cgpu._base.configuration import CONFIGURED
from cgpu._base.exports import Exported
from cgpu._base.matrix import Matrix, Sparse, working_dtype
from cgpu._base.notes import note
from cgpu._base.progress import Progress
from cgpu._inputs import as_memory

from .account import Account
from .identity import check_unchanged, fingerprint
from .opening import open_source, reading
from .source import Options, Source


class Scan(Exported):
    """A file as a matrix that is read in chunks on each pass. `scan` makes one.

    Parameters
    ----------
    path, options, source, identity : object
        What `scan` has found out about the file. They are no part of the interface.
    """

    __array_ufunc__ = None

    def __init__(self, path: Path, options: Options, source: Source, identity: str) -> None:
        # The identity must have been taken before the source was opened.
        self._path, self._options, self._source, self._identity = path, options, source, identity
        self._original: Scan | None = None
        self._known_names: dict[int, list[str] | None] = {}
        self._matrix = self._surveyed() if source.streams else as_memory(source.load(), str(path))

    def _pieces(self) -> Iterator[Piece]:
        check_unchanged(self._path, self._identity)
        parts, top, left = iter(self._source.parts()), 0, 0
        while True:
            try:
                with reading(self._path):
                    block = part.read() if (part := next(parts, None)) else None
            except (ValueError, OSError):
                check_unchanged(self._path, self._identity)
                raise
            # A folder's fingerprint takes a call for each of its files, so that waits for the end.
            if not (part and self._path.is_dir()):
                check_unchanged(self._path, self._identity)
            if not part:
                return
            matrix = as_memory(block, str(self._path))
            yield Piece(*(part.origin if self._source.order == "any" else (top, left)), matrix, part.done)
            top += matrix.shape[0] * (self._source.order == "rows")
            left += matrix.shape[1] * (self._source.order == "columns")

    def _surveyed(self) -> Stream:
        """Text that does not state its shape is read to its end; anything else, to the end of its first part."""
        source, n, d, entries = self._source, 0, 0, 0
        with reading(self._path):
            known = source.count_rows() if source.shape[0] is None else source.shape[0], source.shape[1]
        progress = Progress("scan", CONFIGURED["progress"])
        with progress, contextlib.closing(self._pieces()) as pieces:  # type: ignore[type-var]
            for top, _, matrix, done in pieces:
                n, d = top + matrix.shape[0], max(d, matrix.shape[1])
                entries += matrix.values.size
                if None not in known:
                    break
                progress.read(self._path.name, done)
        shape = known[0] or n, known[1] or d
        order: Order = source.order if source.order != "any" else "entries" if matrix.sparse else "tiles"
        self._stored_dtype = matrix.values.dtype

        def pieces_of_full_width() -> Iterator[Piece]:
            for piece in self._pieces():
                if order == "rows" and isinstance(piece.matrix, Sparse):
                    piece = piece._replace(matrix=replace(piece.matrix, shape=(piece.matrix.shape[0], shape[1])))
                if 0 not in piece.matrix.shape:  # as a run of comments is
                    yield piece

        dtype = working_dtype(self._stored_dtype)
        return Stream(
            shape=shape,
            dtype=dtype,
            sparse=source.sparse,
            stored=round(entries / done) if source.sparse and entries and done else None,
            is_text=source.is_text,
            stored_order=order,
            stored_pieces=pieces_of_full_width,
        )

    def _as_matrix(self) -> tuple[Matrix | Chunked, bool]:
        check_unchanged(self._path, self._identity)
        return self._matrix, self._source.vector

    def _names_along(self, axis: int) -> list[str] | None:
        """The names of the rows (0) or of the columns (1), if the file has any. A grid's points have none."""
        if self._original:
            return self._original._names_along(1 - axis)
        if axis not in self._known_names:
            with reading(self._path):
                if axis == 1 and self._source.column_axis:
                    found = self._source.column_axis()
                else:
                    found = self._source.named_axes(self.shape, Account())[axis]
            self._known_names[axis] = found.all_names() if found and found.is_named and not found.factors else None
        return self._known_names[axis]

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of columns, or the length of a vector."""
        return self._matrix.shape[: self.ndim]

    @property
    def ndim(self) -> int:
        """The number of dimensions, which is 1 or 2."""
        return 1 if self._source.vector else 2

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the values as they are read."""
        return self._stored_dtype if isinstance(self._matrix, Stream) else self._matrix.values.dtype

    @property
    def T(self) -> Scan:
        """The transpose, which reads the same file."""
        if self._original or self.ndim == 1:
            return self._original or self
        transposed = object.__new__(Scan)
        vars(transposed).update(vars(self), _matrix=self._matrix.T, _original=self)
        return transposed

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"a scanned file is not read whole; use cgpu.load({str(self._path)!r}) for that")

    def __reduce__(self) -> tuple[Any, ...]:
        if self._original:
            return getattr, (self._original, "T")
        return functools.partial(scan, **asdict(self._options)), (str(self._path),)

    def __repr__(self) -> str:
        return f"<scan of {self._path}{', transposed' * bool(self._original)}: shape {self.shape}, {self.dtype}>"


def scan(
    path: str | os.PathLike[str], key: str | None = None, *, delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None, header_rows: int | None = None, name_columns: int | None = None,
    index_base: Literal[0, 1] | None = None, width: int | None = None, keep_axis: int | None = None,
) -> Scan:  # fmt: skip
    """A file as a matrix that is read in chunks on each pass, and never held whole.

    Every product and algorithm takes it. If the file changes, its next use is an error. A format that cannot be read
    in chunks is loaded, with a note.

    Parameters
    ----------
    path : path-like
        The file, or a Zarr folder.
    key, delimiter, decimal, header_rows, name_columns, index_base, width, keep_axis : optional
        As for `load`. They decide what the file leaves ambiguous.

    Returns
    -------
    Scan
        The lazy matrix.
    """
    options = Options(key, delimiter, decimal, header_rows, name_columns, index_base, width, keep_axis)
    path = Path(path).expanduser().absolute()
    identity = fingerprint(path)
    with reading(path):
        source = open_source(path, options, Account())
    if not source.streams:
        note(f"{path} was loaded whole, as it cannot be read in chunks; docs/files.md lists the formats that can")
    return Scan(path, options, source, identity)
