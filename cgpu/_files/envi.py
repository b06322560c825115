"""ENVI images, as bands x pixels: a text header, and a file of raw values beside it. Spectral Python reads them."""

from __future__ import annotations

import math
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base.optional import require
from .arrays import Stored, array_source, mapped
from .axes import Axis
from .conventions import Variable, decoded
from .source import FileError, Options, Source, note
from .streams import first_chunk

_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".hyspex")
_STORED_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}  # of bands, lines and samples


def _is_header(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(2**16).removeprefix(b"\xef\xbb\xbf")
    return start.split(maxsplit=1)[:1] == [b"ENVI"] and b"=" in start


def envi_files(path: Path) -> list[Path]:
    """If the path is either file of an image: its header, and then whatever may be its data."""
    if _is_header(path):
        names = (
            path.with_name(path.stem + spelt)
            for suffix in _DATA_SUFFIXES
            for spelt in (suffix, suffix.upper())
        )
        found = {name.stat().st_ino: name for name in names if name.is_file() and name != path}
        return [path, *found.values()]
    stems = [path.name, path.stem][: 1 + (path.suffix.lower() in _DATA_SUFFIXES)] if path.is_file() else []
    headers = (path.with_name(stem + suffix) for stem in stems for suffix in (".hdr", ".HDR"))
    return next(([header, path] for header in headers if _is_header(header)), [])


def _read_header(path: Path) -> tuple[dict[str, Any], Any]:
    envi = require("spectral.io.envi", "envi", "this file")
    # The library reads only the locale's encoding, so it gets a copy in ASCII.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (copy := Path(folder, "header")).write_text(first_chunk(path).text, "ascii", "backslashreplace")
        try:
            header = envi.read_envi_header(copy)
            envi.check_compatibility(header)
            return header, envi.gen_params(header)
        except (envi.EnviException, KeyError, ValueError, TypeError) as error:
            raise FileError(f"has an ENVI header that cannot be used ({error}); mend {path.name}") from None


def _spectral_axis(header: dict[str, Any], size: int) -> Axis:
    unit = str(header.get("wavelength units", "")).replace("Unknown", "").replace("<unspecified>", "")
    for key, title in (("wavelength", "wavelength"), ("band names", "band")):
        if isinstance(values := header.get(key), list) and len(values) == size:
            axis = Axis.of_names(values, title)
            return (
                axis
                if axis.positions is None or key != "wavelength"
                else replace(axis, names=None, unit=unit)
            )
    return Axis(size, "band", positions=np.arange(size))


def read_envi(path: Path, options: Options) -> Source:
    header_path, *candidates = envi_files(path)
    if len(candidates) != 1:
        found = " and ".join(each.name for each in candidates) or "no data file"
        raise FileError(
            f"is an ENVI header with {found} beside it; name the data file, and keep the two together"
        )
    header, layout = _read_header(header_path)
    shape, dtype = (layout.nbands, layout.nrows, layout.ncols), np.dtype(layout.dtype)
    order = _STORED_AXES.get(str(header["interleave"]).lower())
    if not order or min(shape) < 1 or layout.offset < 0 or layout.byte_order not in (0, 1):
        raise FileError(f"has an impossible interleave, size, offset or byte order; mend {header_path.name}")
    needed, present = layout.offset + math.prod(shape) * dtype.itemsize, candidates[0].stat().st_size
    if needed > present:
        raise FileError(
            f"needs {needed} bytes, but {candidates[0].name} has {present}; it is cut off, so fetch it again"
        )
    if needed < present:
        note(
            f"{candidates[0].name} has {present - needed} bytes more than its header describes; check the sizes there"
        )
    is_library = "library" in str(header.get("file type", "")).lower()

    def cube() -> np.ndarray:
        values = np.memmap(candidates[0], dtype, "r", layout.offset, tuple(shape[axis] for axis in order))
        values = values.transpose(np.argsort(order))
        return values[0].T if is_library else values

    def dimensions() -> list[Axis]:
        if not is_library:
            return [_spectral_axis(header, shape[0]), Axis(shape[1], "line"), Axis(shape[2], "sample")]
        names = header.get("spectra names", ())
        return [
            _spectral_axis(header, shape[2]),
            Axis(shape[1], "spectrum", names if len(names) == shape[1] else None),
        ]

    attributes = {"missing_value": header["data ignore value"]} if "data ignore value" in header else {}
    if (divisor := float(header.get("reflectance scale factor", 1))) not in (0, 1):
        note(f"divided the values by {divisor:g}, the header's reflectance scale factor")
        attributes["scale_factor"] = 1 / divisor
    chunks = None if order[0] == 0 or is_library else (shape[0], 1, shape[2])
    stored = Stored(
        cube().shape, dtype.newbyteorder("="), mapped(cube), chunks, is_library, "an image", dimensions
    )
    return array_source(decoded(Variable(stored, attributes)), options.keep_axis or 0)
