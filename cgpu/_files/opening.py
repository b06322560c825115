"""Opens a file with the reader of its format, and words whatever goes wrong by its true cause."""

from __future__ import annotations

import contextlib
import errno
import lzma
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from cgpu._base.scratch import ScratchError

from .account import Account
from .recognition import READERS_THAT_USE, choose_reader, file_meant_by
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
_DAMAGED = "is cut off or damaged ({}); save or fetch it again"
# The formats' libraries raise the same classes for a sound file that they cannot read as for a damaged one.
_OTHER_CAUSES = {
    r"encrypt|password": "is encrypted ({}); save a copy without a password",
    r"start new thread|launch worker thread": "needs a thread, and none could be started ({}); raise the limit on them",
    r"unable to lock|already open for write": "is open in a program that writes it ({}); close it there",
    r"codec not available|unknown codec|codec '\w+' not built|compression method is not supported|no zarr data type"
    r"|codec '\w+' is not available"
    r"|unsupported.*(codec|data type)": "uses a compression or a type that is not installed or not read ({}); "
    "install its package, or save the file without it",
}


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises on a bad file into one ValueError that names the file."""
    try:
        yield
    except FileError as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError as error:
        raise MemoryError(f"{path}: {str(error) or 'needs more memory than there is; use cgpu.scan'}") from None
    except (*_DAMAGE, ValueError, OSError, RuntimeError) as error:
        if isinstance(error, ScratchError) or (isinstance(error, OSError) and error.errno and error.filename):
            raise
        causes = (cause for words, cause in _OTHER_CAUSES.items() if re.search(words, str(error), re.IGNORECASE))
        is_of_system = isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL)
        usual = "could not be read ({}); check the disk" if is_of_system else _DAMAGED
        raise ValueError(f"{path}: {next(causes, usual).format(error)}") from error


def open_source(path: Path, options: Options, account: Account) -> Source:
    """Call it, and read the parts, inside `reading`."""
    reader = choose_reader(path := file_meant_by(path))
    for name, value in vars(options).items():
        if value is not None and reader not in READERS_THAT_USE[name]:
            raise FileError(f"is not in a format to which --{name.replace('_', '-')} ({name}=) applies; leave that out")
    return reader(path, options, account)
