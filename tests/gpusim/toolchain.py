"""Compiles C to shared libraries, with a cache that parallel test runs can share."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(tempfile.gettempdir(), f"cgpu-gpusim-{os.getuid()}")
_HEADER = (HERE / "runtime.h").read_text()


def build(source, *flags, loader=ctypes.CDLL, mode=ctypes.RTLD_LOCAL):
    CACHE.mkdir(mode=0o700, exist_ok=True)
    assert CACHE.stat().st_uid == os.getuid(), f"{CACHE} belongs to another user"
    library = CACHE / f"{hashlib.sha256(repr((source, _HEADER, flags)).encode()).hexdigest()}.so"
    if not library.exists():
        draft = library.with_suffix(f".{os.getpid()}")
        command = ["gcc", "-w", "-shared", "-fPIC", "-pipe", "-ffp-contract=off", f"-I{HERE}", *flags]
        subprocess.run([*command, "-x", "c", "-", "-o", draft, "-lm"], input=source.encode(), check=True)
        draft.replace(library)
    return loader(str(library), mode)
