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
from .containers import ZARR_METADATA, read_hdf5, read_zarr
from .delimited import read_delimited
from .matlab import read_matlab
from .numpy_formats import read_npy, read_npz
from .source import FileError, Options, Source
from .streams import first_chunk, open_bytes, read_start

Reader = Callable[[Path, Options], Source]

_READERS_THAT_USE: dict[str, tuple[Reader, ...]] = {
    "key": (read_npz, read_matlab, read_hdf5, read_zarr),
    "header_rows": (read_delimited, svmlight.read_svmlight),
    **dict.fromkeys(["delimiter", "decimal", "name_columns"], (read_delimited,)),
    **dict.fromkeys(["index_base", "width"], (svmlight.read_svmlight,)),
}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # a user block may come first
_BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5", ".h5ad"}
_DAMAGE = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tokenize.TokenError,
    KeyError,
    IndexError,
)


def _binary_reader(path: Path, start: bytes) -> Reader | None:
    if start.startswith(b"\x93NUMPY"):
        return read_npy
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with open_bytes(path) as (stream, _), zipfile.ZipFile(stream) as archive:
            return read_zarr if ZARR_METADATA & set(archive.namelist()) else read_npz
    if any(start.startswith(_HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS):
        return read_hdf5
    if (start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI")) or (
        path.suffix.lower() == ".mat" and start[:4].count(0) > 1
    ):
        return read_matlab
    if start[0] == 0x80 and start[1:2] in b"\2\3\4\5":
        raise FileError("is a pickle, and those are never loaded; save the matrix as .npy or .npz")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise FileError(
            f"does not start as a {path.suffix} file does; it is damaged or misnamed, so save it again"
        )
    return None


def _choose_reader(path: Path) -> Reader:
    if path.is_dir() and any((path / name).exists() for name in ZARR_METADATA):
        return read_zarr
    if path.exists() and not path.is_file():
        raise FileError("is neither a regular file nor a Zarr store; name one of those")
    if not (start := read_start(path)):
        raise FileError("is empty; check that it was saved completely")
    if reader := _binary_reader(path, start):
        return reader
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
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
    except (*_DAMAGE, ValueError, OSError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno and error.filename:
            raise
        raise ValueError(f"{path}: is cut off or damaged ({error}); save or fetch it again") from error


def open_source(path: Path, options: Options) -> Source:
    """Call it, and read the parts, inside `reading`."""
    reader = _choose_reader(path)
    for name, value in vars(options).items():
        if value is not None and reader not in _READERS_THAT_USE[name]:
            raise FileError(
                f"is not in a format to which --{name.replace('_', '-')} ({name}=) applies; leave that out"
            )
    return reader(path, options)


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
