"""ENVI images, as bands x pixels: a text header, and a file of raw values beside it. Spectral Python reads them."""

from __future__ import annotations

import glob
import gzip
import math
import os
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cgpu._base.memory import require_memory
from cgpu._base.optional import require
from cgpu._base.scratch import scratch_file
from cgpu._files.account import Account, numbered
from cgpu._files.arrays import StoredArray, array_source, mapped
from cgpu._files.axes import Axis
from cgpu._files.source import FileError, Options, Source
from cgpu._files.streams import first_chunk

from .conventions import Variable, decoded

_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".hyspex", ".envi")
_ITEM_BYTES = {1: 1, 2: 2, 3: 4, 4: 4, 5: 8, 6: 8, 9: 16, 12: 2, 13: 4, 14: 8, 15: 8}  # by the header's data type
_STORED_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}  # of bands, lines and samples
_CALIBRATING = ("data gain values", "data offset values")
_APPLIED = {
    *_CALIBRATING, "samples", "lines", "bands", "header offset", "file type", "data type", "interleave", "byte order",
    "file compression", "data ignore value", "reflectance scale factor", "bbl", "wavelength", "wavelength units",
    "band names", "spectra names",
}  # fmt: skip
_PLACES = {
    "fwhm",
    "default bands",
    "x start",
    "y start",
    "z plot range",
}  # numbers that say nothing of the values


def _is_header(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(2**16).removeprefix(b"\xef\xbb\xbf")
    return start.split(maxsplit=1)[:1] == [b"ENVI"] and b"=" in start


def _has_described_size(data: Path, header: Path) -> bool:
    """Whether the file has the size that the header describes. Cameras each have their own suffix."""
    text = header.read_bytes().decode("latin-1").lower()
    fields = {name: int(value) for name, value in re.findall(r"^\s*(\w[\w ]*?)\s*=\s*(\d{1,18})\s*$", text, re.M)}
    count = math.prod(fields.get(name, 0) for name in ("samples", "lines", "bands"))
    size = count * _ITEM_BYTES.get(fields.get("data type", 0), 0)
    return size > 0 and data.is_file() and data.stat().st_size == size + fields.get("header offset", 0)


def _data_files(header: Path) -> list[Path]:
    names = (
        header.with_name(header.stem + spelt + end)
        for end in ("", ".gz")
        for suffix in _DATA_SUFFIXES
        for spelt in (suffix, suffix.upper())
    )
    found = list({name.stat().st_ino: name for name in names if name.is_file() and name != header}.values())
    if found:
        return [name for name in found if name.suffix != ".gz"] or found
    siblings = sorted(header.parent.glob(f"{glob.escape(header.stem)}.*"))
    return [name for name in siblings if name != header and _has_described_size(name, header)]


def envi_files(path: Path) -> list[Path]:
    """If the path is either file of an image: its header, and then whatever may be its data."""
    if _is_header(path):
        return [path, *_data_files(path)]
    if not path.is_file():
        return []
    plain = Path(path.name.removesuffix(".gz"))
    for stem in (path.name, plain.name, plain.stem):
        for header in filter(_is_header, (path.with_name(stem + suffix) for suffix in (".hdr", ".HDR"))):
            is_usual = stem != plain.stem or plain.suffix.lower() in _DATA_SUFFIXES
            if is_usual or path in _data_files(header):
                return [header, path]
    return []


def _read_header(path: Path) -> tuple[dict[str, Any], Any]:
    envi = require("spectral.io.envi", "envi", "this file")
    # The library reads only the locale's encoding, so it gets a copy in ASCII.
    with scratch_file(named=True) as copy, warnings.catch_warnings(action="ignore"):
        copy.write(first_chunk(path).text.encode("ascii", "backslashreplace"))
        try:
            header = envi.read_envi_header(copy.path)
            envi.check_compatibility(header)
            return header, envi.gen_params(header)
        except (envi.EnviException, KeyError, ValueError, TypeError) as error:
            raise FileError(f"has an ENVI header that cannot be used ({error}); mend {path.name}") from None


def _spectral_axis(header: dict[str, Any], size: int) -> Axis:
    unit = str(header.get("wavelength units", "")).replace("Unknown", "").replace("<unspecified>", "")
    for key, title in (("wavelength", "wavelength"), ("band names", "band")):
        if isinstance(values := header.get(key), list) and len(values) == size:
            axis = Axis.of_names(values, title)
            return axis if axis.positions is None or key != "wavelength" else replace(axis, names=None, unit=unit)
    return Axis(size, "band", positions=np.arange(size))


def _check_file_type(header: dict[str, Any], header_path: Path) -> None:
    """A header may also describe a file of another format, whose bytes are not the values."""
    kind = str(header.get("file type", ""))
    if re.search(r"tiff?|hdf|jpe?g|png|bmp|nitf|meta|virtual", kind, re.IGNORECASE) or "read procedures" in header:
        raise FileError(
            f"is not a raw image, as {header_path.name} gives it the file type {kind!r} or a reader of its own; "
            "convert it to a standard ENVI file"
        )


def _raw_bytes(data: Path, header: dict[str, Any], needed: int, account: Account) -> Callable[[], np.ndarray]:
    """A map of the data file or, if that is compressed, what it unpacks to."""
    with data.open("rb") as file:
        has_signature = file.read(3) == b"\x1f\x8b\x08"
    present, content = data.stat().st_size, None
    if has_signature and (str(header.get("file compression")) == "1" or present != needed):
        require_memory((needed,), np.dtype(np.uint8), "the unpacked image", f"unpack {data.name} with gunzip")
        with gzip.open(data) as stream:
            content = np.frombuffer(
                b"".join(iter(lambda: stream.read(min(2**24, needed - stream.tell())), b"")), np.uint8
            )
            present = stream.seek(0, os.SEEK_END)
    elif str(header.get("file compression", "0")) != "0" and present != needed:
        raise FileError(f"is compressed by its header's word, but {data.name} is not gzip; mend the header")
    if needed > present:
        raise FileError(f"needs {needed} bytes, but {data.name} has {present}; it is cut off, so fetch it again")
    if needed < present:
        account.enter(f"{data.name} has {present - needed} bytes more than its header describes; check the sizes there")
    return lambda: np.memmap(data, np.uint8, "r", shape=needed) if content is None else content


def _calibration(header: dict[str, Any], account: Account) -> dict[str, Any]:
    """The header's fields that change values, as the attributes that do so in NetCDF."""
    attributes = {"missing_value": header["data ignore value"]} if "data ignore value" in header else {}
    if attributes:
        account.enter(f"took the header's data ignore value, {attributes['missing_value']}, as NaN", routine=True)
    for field, attribute, neutral in (
        ("data gain values", "scale_factor", 1),
        ("data offset values", "add_offset", 0),
    ):
        if ((numbers := _numbers(header, field)) != neutral).any():
            account.enter(f"applied the header's {field}")
            attributes[attribute] = numbers
    if len(divisor := _numbers(header, "reflectance scale factor")) and divisor[0] not in (0, 1):
        account.enter(f"divided the values by {divisor[0]:g}, the header's reflectance scale factor")
        attributes["scale_factor"] = attributes.get("scale_factor", 1) / divisor[0]
        attributes |= {"add_offset": attributes["add_offset"] / divisor[0]} if "add_offset" in attributes else {}
    if len(bad := np.flatnonzero(_numbers(header, "bbl") == 0)):
        account.enter(f"kept {numbered('band', bad + 1)}, which the header's bad band list (bbl) marks as bad")
    if "classification" in str(header.get("file type", "")).lower():
        account.enter("the image is a classification, so its values are codes of classes")
    account.take_fields("the header", {name: header[name] for name in header if name not in _PLACES}, _APPLIED)
    account.take_fields("the header", {name: header[name] for name in header if name in _PLACES}, (), routine=True)
    return attributes


def _numbers(header: dict[str, Any], field: str) -> np.ndarray:
    try:
        return np.array([each for each in np.ravel(header.get(field, [])) if each], float)
    except ValueError:
        raise FileError(f"has a header whose {field} are not all numbers; mend them") from None


def read_envi(path: Path, options: Options, account: Account) -> Source:
    header_path, *candidates = envi_files(path)
    if len(candidates) != 1:
        found = " and ".join(each.name for each in candidates) or "no data file"
        raise FileError(f"is an ENVI header with {found} beside it; name the data file, and keep the two together")
    header, layout = _read_header(header_path)
    _check_file_type(header, header_path)
    shape, dtype = (layout.nbands, layout.nrows, layout.ncols), np.dtype(layout.dtype)
    order = _STORED_AXES.get(str(header["interleave"]).lower())
    if not order or min(shape) < 1 or layout.offset < 0 or layout.byte_order not in (0, 1):
        raise FileError(f"has an impossible interleave, size, offset or byte order; mend {header_path.name}")
    raw = _raw_bytes(candidates[0], header, layout.offset + math.prod(shape) * dtype.itemsize, account)
    if layout.offset:
        account.enter(f"left out the first {layout.offset} bytes, as the header offset says", routine=True)
    is_library = "library" in str(header.get("file type", "")).lower()
    if is_library and shape[0] > 1:
        account.enter(f"left out all but the first of the spectral library's {shape[0]} bands")

    def cube() -> np.ndarray:
        values = raw()[layout.offset :].view(dtype).reshape([shape[axis] for axis in order])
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

    chunks = None if order[0] == 0 or is_library else (shape[0], 1, shape[2])
    stored = StoredArray(
        cube().shape, dtype.newbyteorder("="), mapped(cube), chunks, is_library, "an image", dimensions
    )
    variable = Variable(stored, _calibration(header, account), band_axis=0)
    result = array_source(decoded(variable), options.keep_axis or 0)
    has_newer_fields = dtype.kind == "c" or bool(header.keys() & {*_CALIBRATING, "file compression"})
    result.was_misread = lambda reading: reading < 2 and has_newer_fields
    return result
