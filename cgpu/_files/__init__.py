"""Reads matrices from users' files. The format is recognised by content."""

from __future__ import annotations

import contextlib
import lzma
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .recognition import READERS_THAT_USE, choose_reader
from .source import FileError, Options, Source

_DAMAGE = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tokenize.TokenError,
    KeyError,
    IndexError,
)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises on a bad file into one ValueError that names the file."""
    try:
        yield
    except FileError as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError as error:
        raise MemoryError(
            f"{path}: {str(error) or 'needs more memory than there is; check that it is not damaged'}"
        ) from None
    except (*_DAMAGE, ValueError, OSError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno and error.filename:
            raise
        raise ValueError(f"{path}: is cut off or damaged ({error}); save or fetch it again") from error


def open_source(path: Path, options: Options) -> Source:
    """Call it, and read the parts, inside `reading`."""
    reader = choose_reader(path)
    for name, value in vars(options).items():
        if value is not None and reader not in READERS_THAT_USE[name]:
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
    keep_axis: int | None = None,
) -> Any:
    """Read a matrix from a file, in any format of docs/files.md.

    Guesses are reported on stderr, through the logger "cgpu". The arguments settle them.

    Parameters
    ----------
    path : path-like
    key : str, optional
        Which array, sheet or column of lists, in a file that holds several.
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
    keep_axis : int, optional
        For an array of three or more dimensions: this axis gives the rows, and the others are flattened in C order.

    Returns
    -------
    numpy.ndarray or SciPy sparse array
    """
    options = Options(key, delimiter, decimal, header_rows, name_columns, index_base, width, keep_axis)
    path = Path(path).expanduser()
    with reading(path):
        return open_source(path, options).load()
