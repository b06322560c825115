"""Temporary files. Every write and read is checked, errors name the folder, and nothing is left behind."""

from __future__ import annotations

import contextlib
import os
import secrets
import signal
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_FATAL_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_named: set[Path] = set()

if hasattr(os, "register_at_fork"):  # a child that is ended must not remove its parent's files
    os.register_at_fork(after_in_child=_named.clear)


class ScratchError(OSError):
    """A temporary file failed. That is no fault of the user's data."""


def _remove_and_die(number: int, _: Any) -> None:
    for path in list(_named):
        with contextlib.suppress(OSError):
            path.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


@contextlib.contextmanager
def removed_afterwards(path: Path) -> Iterator[None]:
    """Remove the file when the block ends, or when SIGTERM or SIGHUP would end the process without unwinding it.

    A handler that the program has set is left alone. Python lets only the main thread set one.
    """
    is_main = threading.current_thread() is threading.main_thread()
    caught = [number for number in _FATAL_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    _named.add(path)
    try:
        for number in caught:
            signal.signal(number, _remove_and_die)
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        _named.discard(path)
        for number in caught:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def _naming_the_folder(verb: str, folder: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        other = "write elsewhere" if folder else "set TMPDIR to another folder"
        where = folder or tempfile.tempdir or "TMPDIR"
        message = (
            f"could not {verb} a temporary file in {where}: {error.strerror or error}; free some space, or {other}"
        )
        raise (ScratchError(error.errno, message) if error.errno else ScratchError(message)) from error


class Stored(NamedTuple):
    """Where an array lies in a scratch file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype


class ScratchFile:
    """A temporary file that is written at its end and read anywhere. It has no buffer that could lose a write."""

    def __init__(self, file: Any, folder: Path | None, path: Path | None = None, size: int = 0) -> None:
        self._file, self._folder, self.size = file, folder, size
        self._path = path

    @property
    def path(self) -> Path:
        assert self._path, "only a named file has a path"
        return self._path

    def sync(self) -> None:
        with _naming_the_folder("write", self._folder):
            os.fsync(self._file.fileno())

    def write(self, content: Any) -> None:
        remaining = memoryview(content)
        with _naming_the_folder("write", self._folder):
            self._file.seek(self.size)
            while remaining:
                if not (count := self._file.write(remaining)):
                    raise OSError("nothing was written")
                remaining, self.size = remaining[count:], self.size + count

    def store(self, array: np.ndarray) -> Stored:
        stored = Stored(self.size, array.shape, array.dtype)
        self.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        return stored

    def fetch(self, stored: Stored) -> np.ndarray:
        array = np.empty(stored.shape, stored.dtype)
        remaining = array.reshape(-1).view(np.uint8).data
        with _naming_the_folder("read", self._folder):
            self._file.seek(stored.offset)
            while remaining:
                if not (count := self._file.readinto(remaining)):
                    raise OSError("it is shorter than what was written")
                remaining = remaining[count:]
        return array

    def mapped(self, stored: Stored) -> np.ndarray:
        with _naming_the_folder("read", self._folder):
            if os.fstat(self._file.fileno()).st_size < self.size:
                raise OSError("it is shorter than what was written")
            return np.memmap(self._file, stored.dtype, "r", stored.offset, stored.shape)


@contextlib.contextmanager
def scratch_file(folder: Path | None = None, *, named: bool = False) -> Iterator[ScratchFile]:
    """A new file in the folder, by default in TMPDIR. Unless it is `named`, not even SIGKILL leaves it behind."""
    with contextlib.ExitStack() as stack:
        path = None
        with _naming_the_folder("write", folder):
            if named:
                path = Path(folder or tempfile.gettempdir(), f".cgpu-{secrets.token_hex(8)}")
                stack.enter_context(removed_afterwards(path))
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o600)
                file: Any = stack.enter_context(open(descriptor, "r+b", buffering=0))
            else:
                file = stack.enter_context(tempfile.TemporaryFile(buffering=0, dir=folder))
        yield ScratchFile(file, folder, path)
