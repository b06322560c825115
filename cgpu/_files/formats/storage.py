"""How an HDF5 or Zarr array is stored, where that decides whether what is read are its values."""

from __future__ import annotations

import contextlib
import importlib
import math
import os
from pathlib import Path
from typing import Any

from cgpu._base.memory import format_bytes
from cgpu._files.account import Account
from cgpu._files.source import FileError
from cgpu._files.streams import stored_bytes

_QUICKLY_READ = 2**33  # bytes
_BEST_COMPRESSION = 10**5
# As the HDF Group registers them.
_FILTERS = {
    4: "szip", 307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32013: "ZFP", 32015: "Zstandard (zstd)",
    32026: "Blosc2",
}  # fmt: skip


def refuse_unwritten(path: Path, name: str, claimed: int) -> None:
    if claimed > max(_QUICKLY_READ, _BEST_COMPRESSION * stored_bytes(path)):
        raise MemoryError(
            f"{name or 'its array'} claims {format_bytes(claimed)}, but the whole file has "
            f"{format_bytes(stored_bytes(path))}: its values were never written, or it is damaged; save it again"
        )


def _check_filters(name: str, dataset: Any) -> None:
    import h5py

    settings = dataset.id.get_create_plist()
    for code, _, _, title in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")  # which registers its filters
        if not h5py.h5z.filter_avail(code):
            raise FileError(
                f"stores {name} with the HDF5 filter {_FILTERS.get(code) or title.decode(errors='replace')} (number "
                f"{code}), which is not installed; install it, as with pip install hdf5plugin, or save it with gzip"
            )


def _check_virtual_sources(path: Path, name: str, dataset: Any) -> None:
    """HDF5 gives fill values in place of a source that it cannot find."""
    folders = path.parent, Path(), *map(Path, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep))
    for source in dataset.virtual_sources():
        names = source.file_name, Path(source.file_name).name
        is_found = any((folder / each).exists() for folder in folders for each in names)
        if not (is_found or "%" in source.file_name):
            raise FileError(f"takes the values of {name} from {source.file_name}, which is missing; put it beside it")


def _chunk_counts(array: Any) -> tuple[int, int]:
    """How many are stored, and how many there are."""
    if hasattr(array, "nchunks_initialized"):
        return array.nchunks_initialized, array.nchunks
    if not array.chunks:
        return int(array.id.get_storage_size() > 0), int(array.size > 0)
    return array.id.get_num_chunks(), math.prod(-(-n // k) for n, k in zip(array.shape, array.chunks, strict=True))


def is_elsewhere(array: Any) -> bool:
    return bool(getattr(array, "is_virtual", False) or getattr(array, "external", None))


def check_storage(path: Path, name: str, array: Any, account: Account) -> None:
    if is_hdf5 := hasattr(array, "is_virtual"):
        _check_filters(name, array)
        if array.is_virtual:
            _check_virtual_sources(path, name, array)
    stored, count = (0, 0) if is_elsewhere(array) else _chunk_counts(array)
    if stored < count:
        fill = array.fillvalue if is_hdf5 else array.fill_value
        account.enter(
            f"{count - stored} of the {count} chunks of {name or 'the array'} were never written or are missing, "
            f"and read as its fill value, {fill}"
        )
