"""Reads matrices from users' files. The format is recognised by content."""

from __future__ import annotations

import contextlib
import lzma
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from . import matrix_market, svmlight
from .delimited import read_delimited
from .numpy_formats import read_npy, read_npz
from .source import FileError, Options, Source
from .streams import first_chunk, read_start

Reader = Callable[[Path, Options], Source]

_SIGNATURES: dict[bytes, Reader] = {b"\x93NUMPY": read_npy, b"PK\x03\x04": read_npz, b"PK\x05\x06": read_npz}
_DAMAGE = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tokenize.TokenError,
    KeyError,
    IndexError,
)


def _choose_reader(path: Path) -> Reader:
    if path.exists() and not path.is_file():
        raise FileError("is a folder or a pipe, not a file; name a regular file")
    start = read_start(path)
    if not start:
        raise FileError("is empty; check that it was saved completely")
    for signature, reader in _SIGNATURES.items():
        if start.startswith(signature):
            return reader
    if start[0] == 0x80 and start[1:2] in b"\2\3\4\5":
        raise FileError("is a pickle, and those are never loaded; save the matrix as .npy or .npz")
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if suffixes & {".npy", ".npz"} and path.suffix.lower() not in (".csv", ".txt", ".tsv"):
        raise FileError("does not start as a NumPy file does; it is damaged or misnamed, so save it again")
    text = first_chunk(path).text[: 2**18]
    if matrix_market.BANNER.search(text) or ".mtx" in suffixes:
        return matrix_market.read_matrix_market
    if suffixes & {".svm", ".libsvm", ".svmlight"} or (
        svmlight.SAMPLE.search(text) and not suffixes & {".csv", ".tsv"}
    ):
        return svmlight.read_svmlight
    return read_delimited


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises on a bad file into one ValueError that names the file."""
    try:
        yield
    except FileError as error:
        raise ValueError(f"{path}: {error}") from None
    except (*_DAMAGE, ValueError, OSError) as error:
        if isinstance(error, OSError) and error.errno and error.filename:
            raise
        raise ValueError(f"{path}: is cut off or damaged ({error}); save or fetch it again") from error


def open_source(path: Path, options: Options) -> Source:
    """Call it, and read the parts, inside `reading`."""
    return _choose_reader(path)(path, options)


def load(
    path: str | os.PathLike[str],
    key: str | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_rows: int | None = None,
    name_columns: int | None = None,
    index_base: int | None = None,
    width: int | None = None,
) -> Any:
    """Read a matrix from a file, in any format of docs/files.md.

    Guesses are reported on stderr, through the logger "cgpu". The arguments settle them.

    Parameters
    ----------
    path : path-like
    key : str, optional
        Which array, in a file that holds several.
    delimiter : str, optional
        One character, "tab" or "space".
    decimal : {".", ","}, optional
    header_rows : int, optional
        How many lines stand above the data.
    name_columns : int, optional
        How many leading columns are names or an index.
    index_base : {0, 1}, optional
        What svmlight indices count from. By default 0 if an index 0 appears, else 1.
    width : int, optional
        The number of columns of an svmlight file. By default its largest index tells.

    Returns
    -------
    numpy.ndarray or SciPy sparse array
    """
    options = Options(key, delimiter, decimal, header_rows, name_columns, index_base, width)
    path = Path(path).expanduser()
    with reading(path):
        return open_source(path, options).load()
