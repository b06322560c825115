"""Which reader a file needs, by its content."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from cgpu._base.text import excerpt

from .account import Account, listed
from .formats import matrix_market, svmlight
from .formats.arrow import read_columnar
from .formats.containers import read_hdf5, read_zarr
from .formats.delimited import read_delimited
from .formats.envi import envi_files, read_envi
from .formats.matlab import read_matlab
from .formats.netcdf import read_netcdf
from .formats.numpy import read_npy, read_npz
from .formats.spreadsheet import read_spreadsheet
from .source import FileError, Options, Source
from .streams import ZARR_METADATA, first_chunk, members_of, open_bytes, read_start, suffixes_of, zarr_folder

FormatReader = Callable[[Path, Options, Account], Source]

_CONTAINERS = (read_npz, read_matlab, read_hdf5, read_zarr, read_netcdf)
_TABLES = (read_delimited, read_spreadsheet)
READERS_THAT_USE: dict[str, tuple[FormatReader, ...]] = {
    "key": (*_CONTAINERS, read_spreadsheet, read_columnar),
    "keep_axis": (*_CONTAINERS, read_npy, read_envi),
    "header_rows": (*_TABLES, svmlight.read_svmlight),
    "name_columns": (*_TABLES, read_columnar),
    "decimal": _TABLES,
    "delimiter": (read_delimited,),
    **dict.fromkeys(["index_base", "width"], (svmlight.read_svmlight,)),
}
_SIGNATURES: dict[bytes, FormatReader] = {
    rb"\x93NUMPY": read_npy,
    # A user block may come first.
    rb"(|.{512}|.{1024}|.{2048}|.{4096}|.{8192}|.{16384}|.{32768})\x89HDF\r\n\x1a\n": read_hdf5,
    rb"MATLAB.{120}(IM|MI)": read_matlab,
    rb"CDF[\x01\x02\x05]": read_netcdf,
    rb"PAR1[\0-\x1f]|ARROW1\0\0|\xff{4}..\0\0": read_columnar,
}
_PYTORCH = "is a PyTorch file, which is a pickle and is never loaded; use numpy.save(path, tensor.numpy()) instead"
_REFUSALS = {
    rb"\x80\x02\x8a\nl\xfc\x9cF": _PYTORCH,
    rb"\x80[\x02-\x05]": "is a pickle, and those are never loaded; save the matrix as .npy or .npz",
    rb".{257}ustar[\0 ]": "is a tar archive; unpack it, and name the file that holds the matrix",
    rb"\xd0\xcf\x11\xe0": "is an old Excel workbook, or an encrypted one; save it as .xlsx or .csv",
    rb"(RD[XA]\d\n)?X\n\0\0": "is one of R's own files; save the matrix with write.csv or Matrix::writeMM",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "is compressed with zstd, 7-Zip or RAR; unpack it",
    rb"II\*\0|MM\0\*": "is a TIFF image; convert it to ENVI or NetCDF, or save its pixels as .npy",
    rb"\x0e\x03\x13\x01": "is HDF4; convert it with h4toh5",
    rb"GRIB...[\x01\x02]": "is GRIB; convert it to NetCDF",
    rb"FEA1": "is Feather 1; save it as Feather 2 or Parquet",
    rb"PARE[\0-\x1f]|PARE.*\0": "is encrypted Parquet; save a copy without encryption",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data; run 'git lfs pull'",
    rb"(?i:\s*<(!doctype html|html))": "is a web page, not the data; download the raw file",
    rb"# Created by Octave(.*?\n# name: ){2}|# Created by Octave.*?\n# (type: (?!matrix)|ndims)": (
        "is in Octave's text format, and holds more than one plain matrix; save it with -v7"
    ),
}
_DAMAGED_BANNER = re.compile(r"%.* (coordinate|array) \w+ (general|symmetric|hermitian|skew-symmetric)$", re.MULTILINE)
_BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5", ".h5ad", ".nc", ".parquet", ".feather", ".xlsx"}


def _zip_reader(path: Path) -> FormatReader:
    with open_bytes(path) as (stream, _), zipfile.ZipFile(stream) as archive:
        names = members_of(archive)
    if zarr_folder(names) is not None:
        return read_zarr
    if any(name.endswith(".npy") for name in names):
        return read_npz
    if "xl/workbook.bin" in names or "content.xml" in names:
        raise FileError("is an .xlsb or OpenDocument workbook; save it as .xlsx or .csv")
    if "xl/workbook.xml" in names:
        return read_spreadsheet
    if any(name.endswith("data.pkl") for name in names):
        raise FileError(_PYTORCH)
    raise FileError(f"is a zip of {len(names)} files, {excerpt(', '.join(names))}; unpack it, and name one")


def _binary_reader(path: Path, start: bytes, suffixes: set[str]) -> FormatReader | None:
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_reader(path)
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return reader
    if ".mat" in suffixes and start[:4].count(0) > 1:  # version 4 has no signature
        return read_matlab
    for signature, reason in _REFUSALS.items():
        if re.match(signature, start, re.DOTALL):
            raise FileError(reason)
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise FileError(f"does not start as a {path.suffix} file does; it is damaged or misnamed, so save it again")
    return None


def _is_zarr_folder(path: Path) -> bool:
    return path.is_dir() and any((path / name).exists() for name in ZARR_METADATA)


def file_meant_by(path: Path) -> Path:
    """The path itself or, for a 10x folder, the matrix in it."""
    if not path.is_dir() or _is_zarr_folder(path):
        return path
    if len(matrices := matrix_market.matrices_in(path)) == 1:
        return matrices[0]
    names = [file.name for file in matrices or sorted(path.iterdir())]
    raise FileError(
        f"is a folder with {listed(names) or 'nothing'} in it, and neither a Zarr store nor one 10x matrix; name a file"
    )


def choose_reader(path: Path) -> FormatReader:
    if _is_zarr_folder(path):
        return read_zarr
    if path.exists() and not path.is_file():
        raise FileError("is neither a regular file nor a Zarr store; name one of those")
    if envi_files(path):  # first, as raw values may look like anything
        return read_envi
    if not (start := read_start(path)):
        raise FileError("is empty; check that it was saved completely")
    suffixes = suffixes_of(path)
    if reader := _binary_reader(path, start, suffixes):
        return reader
    text = first_chunk(path).text[: 2**18]
    if matrix_market.BANNER.search(text) or _DAMAGED_BANNER.match(text) or ".mtx" in suffixes:
        return matrix_market.read_matrix_market
    if suffixes & {".svm", ".libsvm", ".svmlight"} or (
        svmlight.SAMPLE.search(text) and not suffixes & {".csv", ".tsv"}
    ):
        return svmlight.read_svmlight
    return read_delimited
