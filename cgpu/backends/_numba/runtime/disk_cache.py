"""Keeps compiled kernels on disk, such that no state of the cache can fail a product or change it.

numba's own files have an index and no checksum. Two processes that add different signatures at once can give
both the same file, and a later one then runs the wrong code. Here each signature has a file of its own.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import secrets
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from cgpu._base.notes import note_once
from cgpu._base.scratch import removed_afterwards

_DIGEST_BYTES = 32


class _CheckedFiles:
    """Stands in for numba's `IndexDataCacheFile`."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _path(self, key: Any) -> Path:
        signature, *target = key
        spelt = repr((numba.__version__, [str(each) for each in signature], target))
        return self._folder / f"{self._name}.{hashlib.sha256(spelt.encode()).hexdigest()[:24]}.nbc"

    def load(self, key: Any) -> Any:
        try:
            content = (path := self._path(key)).read_bytes()
        except OSError:
            return None
        digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(path.name.encode() + payload).digest() == digest:
            return pickle.loads(payload)
        note_once("compiling", f"the compile cache in {self._folder} is damaged, so kernels are compiled again")
        return None

    def save(self, key: Any, data: Any) -> None:
        path, payload = self._path(key), dumps(data)
        draft = path.with_name(f"{secrets.token_hex(8)}.partial")
        with removed_afterwards(draft):
            draft.write_bytes(hashlib.sha256(path.name.encode() + payload).digest() + payload)
            os.replace(draft, path)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)


class _KernelCache(FunctionCache):
    def __init__(self, function: Any, *, loads_directly: bool) -> None:
        super().__init__(function)
        self._loads_directly = loads_directly
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """A kernel's name tells its variant and source. numba would add its closure, which differs in each process."""
        return signature, codegen.magic_tuple()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load a kernel without filling the compiler's registries, which takes numba 0.3 s in a new process.

        Machine code needs only one thing from that step: the symbols of numba's runtime, if it calls any.
        """
        if not self._loads_directly:
            return super().load_overload(signature, context)
        if (
            not self._enabled
            or (stored := self._cache_file.load(self._index_key(signature, context.codegen()))) is None
        ):
            return None
        _, _, (machine_code, _) = stored[0]
        if b"NRT_" in machine_code or b"nrt_" in machine_code:
            context.refresh()
        return self._impl.rebuild(context, stored)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            note_once(
                "compiling",
                f"compiled kernels cannot be kept in {self.cache_path} ({error.strerror or error}), so each process "
                "compiles them anew; set NUMBA_CACHE_DIR to a folder with room",
            )


def keep_on_disk(dispatcher: Any, *, loads_directly: bool) -> None:
    """Cache a kernel on disk, unless numba finds no folder to write to, or no source file to name one by."""
    with contextlib.suppress(RuntimeError, OSError, ValueError, KeyError):
        dispatcher._cache = _KernelCache(dispatcher.py_func, loads_directly=loads_directly)
    if loads_directly:  # other packages' extensions of numba are imported when it next compiles
        dispatcher._compilation_chain_init_hook = lambda: None
