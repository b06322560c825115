"""Writes a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_target(path: Path) -> None:
    """Refuse, before any work, a place where a file cannot be put."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device; name a regular file to write")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it, or write elsewhere")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"the folder {path.parent} is not writable; write elsewhere")


def sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def publish(finished: Path, path: Path) -> None:
    """Put a finished file in the place of another in the same folder, or of its link's target."""
    with contextlib.suppress(OSError):
        shutil.copymode(path, finished)
    os.replace(finished, path.resolve())


def draft_path(path: Path, tag: str) -> Path:
    path = path.resolve()
    return path.with_name(f".{path.name[:100]}.{tag}.partial")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file, and the way out, when writing fails."""
    try:
        yield
    except OSError as error:
        if error.filename and not str(error.filename).endswith(".partial"):
            raise
        message = f"could not write {path}: {error.strerror or error}; free some space, or write elsewhere"
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from error


@contextlib.contextmanager
def atomic_write(path: Path, tag: str | None = None) -> Iterator[BinaryIO]:
    """A file that takes the name `path` once it is complete. A fixed `tag` reuses a killed run's draft."""
    check_target(path)
    draft = draft_path(path, tag or secrets.token_hex(4))
    try:
        with writing(path):
            with draft.open("wb") as file:
                yield file
                sync(file)
            publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)
