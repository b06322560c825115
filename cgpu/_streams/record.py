"""The file format of saved accumulators and checkpoints, as docs/streams.md specifies it."""

from __future__ import annotations

import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 1

_MAGIC = b"cgpu accumulator\n"
_LONGEST_HEADER = 2**16
_DIGEST_BYTES = 32


def save_record(path: Path, header: dict[str, Any], sums: np.ndarray) -> None:
    from cgpu._files.output.atomic import atomic_write  # `import cgpu` leaves the readers of files for later

    sums = np.ascontiguousarray(sums, sums.dtype.newbyteorder("<"))
    line = json.dumps({"version": VERSION, "shape": sums.shape, "stored": sums.dtype.str, **header})
    digest = hashlib.sha256()
    with atomic_write(path) as file:
        for part in (_MAGIC, f"{line}\n".encode(), sums.reshape(-1).view(np.uint8).data):
            digest.update(part)
            file.write(part)
        file.write(digest.digest())


def load_record(path: Path) -> tuple[dict[str, Any], np.ndarray]:
    damaged = ValueError(f"{path} is cut off or damaged; restore it from a copy, or remove it and start again")
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise ValueError(f"{path} is not a cgpu accumulator or checkpoint, or is damaged; check the path")
        line = file.readline(_LONGEST_HEADER)
        try:
            header = json.loads(line)
            newer = header["version"] > VERSION
            if not newer:
                dtype = np.dtype({"<f8": "<f8", "<c16": "<c16"}[header["stored"]])
                if file.tell() + math.prod(header["shape"]) * dtype.itemsize + _DIGEST_BYTES != path.stat().st_size:
                    raise damaged
                sums = np.empty(header["shape"], dtype)
        except (ValueError, KeyError, TypeError):
            raise damaged from None
        if newer:
            raise ValueError(
                f"{path} has format version {header['version']}, and this cgpu reads {VERSION}; upgrade cgpu"
            )
        content = sums.reshape(-1).view(np.uint8).data
        file.readinto(content)
        digest = hashlib.sha256(_MAGIC + line)
        digest.update(content)
        if file.read() != digest.digest():
            raise damaged
    return header, sums
