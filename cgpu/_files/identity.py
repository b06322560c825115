"""Tells whether a file is still the one that was read before."""

from __future__ import annotations

import hashlib
from pathlib import Path

from .formats.envi import envi_files
from .formats.matrix_market import matrices_in


def _files_of(path: Path) -> list[Path]:
    if path.is_dir():
        return matrices_in(path) or sorted(path.rglob("*"))
    return envi_files(path) or [path]


def size_on_disk(path: Path) -> int:
    return sum(file.stat().st_size for file in _files_of(path))


def fingerprint(path: Path) -> str:
    """Changes when the file, or any file of a folder or of an ENVI pair, is written, replaced or touched.

    The inode's change time cannot be set back, as the modification time can. Hashing the content would cost a
    whole pass at every start.
    """
    stats = [(file.name if file != path else "", file.stat()) for file in _files_of(path)]
    return hashlib.sha256(
        repr([(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats]).encode()
    ).hexdigest()


def check_unchanged(path: Path, identity: str) -> None:
    if not path.exists() or fingerprint(path) != identity:
        raise ValueError(f"{path} changed while it was being read; run again once it is complete")
