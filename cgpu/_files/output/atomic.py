"""Writes a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from cgpu._base.scratch import ScratchError, removed_afterwards


def check_target(path: Path) -> None:
    """Refuse, before any work, a place where a file cannot be put."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device; name a regular file to write")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder {path.parent} does not exist; create it, or write elsewhere")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"the folder {path.parent} is not writable; write elsewhere")


def _open_nameless(folder: Path) -> BinaryIO | None:
    """A file that vanishes if the process is killed, where the system offers one."""
    if not hasattr(os, "O_TMPFILE") or not os.path.isdir("/proc/self/fd"):
        return None
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    except OSError:
        return None


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file, and the way out, when writing fails."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or str(error)
        if cause.startswith("could not write") and not isinstance(error, ScratchError):
            raise
        mend = "" if isinstance(error, ScratchError) else "; free some space, or write elsewhere"
        message = f"could not write {path}: {cause}{mend}"
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from error


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the name `path`, or that of its link's target, once it is complete and on disk."""
    check_target(path)
    target = path.resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    with removed_afterwards(draft), writing(path):
        nameless = _open_nameless(target.parent)
        with nameless or draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if nameless:  # only with a directory argument does `link` follow /proc's link
                os.link(f"/proc/self/fd/{file.fileno()}", draft, src_dir_fd=file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
