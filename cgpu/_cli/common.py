"""Flags that several commands share."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path

from cgpu._files.formats.envi import envi_files
from cgpu._files.output.atomic import check_target
from cgpu._files.source import Options
from cgpu._operators import KINDS
from cgpu.backends import NAMES

_SUFFIXES_OF_FORMATS = {
    *(".npy", ".npz", ".mtx", ".mat", ".svm", ".libsvm", ".svmlight", ".pkl", ".pickle", ".joblib", ".pt", ".pth"),
    *(".h5", ".hdf5", ".hdf", ".h5ad", ".h5mu", ".loom", ".zarr", ".nc", ".hdr", ".safetensors", ".rds", ".rdata"),
    *(".tsv", ".tab", ".txt", ".gct", ".json", ".parquet", ".pq", ".feather", ".arrow", ".xlsx", ".xls", ".ods"),
    *(".gz", ".bz2", ".xz", ".zst", ".tar", ".png", ".svg", ".pdf", ".jpg", ".tif", ".tiff", ".html"),
}


def add_run_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=int, help="the same seed gives the same operator (default: a random one, printed)"
    )
    parser.add_argument(
        "--backend", choices=NAMES, help="what computes (default: CGPU_BACKEND, or the fastest on the CPU)"
    )


def add_operator_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kind", choices=KINDS, default="countgauss", help="the operator (default: %(default)s)")
    parser.add_argument("--buckets", type=int, metavar="B", help="rows of the CountSketch (default: 5m)")
    add_nonzeros_flag(parser)


def add_nonzeros_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--nonzeros",
        type=int,
        metavar="S",
        help="entries in each column of the CountSketch; 16 keeps one-hot rows and short texts apart",
    )


def given_nonzeros(arguments: argparse.Namespace) -> int:
    return 1 if arguments.nonzeros is None else arguments.nonzeros


def add_file_flags(parser: argparse.ArgumentParser, more_help: str = "") -> None:
    parser.add_argument(
        "file", type=Path, metavar="FILE", help=f"the matrix; its format is recognised by content{more_help}"
    )
    group = parser.add_argument_group("where the file is ambiguous")
    group.add_argument("--key", help="which array, sheet or column of lists, in a file that holds several")
    group.add_argument(
        "--keep-axis",
        type=int,
        metavar="N",
        help="which axis of a 3-D array gives the rows; the others are flattened",
    )
    group.add_argument("--delimiter", help="what separates cells: one character, 'tab' or 'space'")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    group.add_argument("--header-rows", type=int, metavar="N", help="lines above the data")
    group.add_argument("--name-columns", type=int, metavar="N", help="leading columns of names or an index")
    group.add_argument("--index-base", type=int, choices=(0, 1), help="what svmlight indices count from")
    group.add_argument("--width", type=int, metavar="N", help="the number of columns of an svmlight file")


def file_options(arguments: argparse.Namespace) -> Options:
    return Options(**{field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options)})


def check_suffix(output: Path | None, *written: str) -> None:
    """Refuse a name that promises a format which the command does not write. Any other name gets the first."""
    if output and (suffix := output.suffix.lower()) in _SUFFIXES_OF_FORMATS and suffix not in written:
        raise ValueError(f"{output} would not be a {suffix} file; this command writes {' or '.join(written)}")


def check_outputs(source: Path, *outputs: Path | None) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace the input or each other."""
    taken = [path.resolve() for path in (source, *envi_files(source))]
    for path in filter(None, outputs):
        check_target(path)
        if (
            path.resolve() in taken
            or taken[0] in path.resolve().parents
            or (path.exists() and source.exists() and path.samefile(source))
        ):
            raise ValueError(f"{path} is also the input or another output; choose another name")
        taken.append(path.resolve())
