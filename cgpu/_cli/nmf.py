"""Separable NMF of a matrix in a file: the columns whose cone holds the rest."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .._files.atomic import atomic_write
from .._passes.kronecker import Kronecker
from ..nmf import factorize
from ..nmf._cloud import COMPRESSIONS
from ..nmf._selection import SELECTIONS
from .common import add_file_flags, add_nonzeros_flag, add_run_flags, check_outputs
from .matrices import add_memory_flag, read_matrix, shifted

_PICTURES = (".png", ".svg", ".pdf")


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    parser.add_argument("-k", type=int, help="the number of anchors (default: read from the votes)")
    parser.add_argument("--selection", choices=SELECTIONS, default="auto")
    parser.add_argument(
        "--compression", choices=[name or "none" for name in COMPRESSIONS], default="countgauss"
    )
    parser.add_argument("--projections", type=int, metavar="M", help="rows of the sketch (default: from k)")
    add_nonzeros_flag(parser)
    parser.add_argument("--transpose", action="store_true", help="take the anchors among the rows")
    parser.add_argument("--shift", type=float, metavar="C", help="add C to every entry first, such as 273.15")
    parser.add_argument("--kronecker", action="store_true", help="factorise X ⊗ X, without forming it")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="OUT.npz", help="save anchors, W, H, votes and the error"
    )
    parser.add_argument(
        "--plot", type=Path, nargs="?", const=Path("nmf.png"), metavar="PICTURE", help="default: nmf.png"
    )
    add_memory_flag(parser)
    add_run_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments.file, arguments.output, arguments.plot)
    if arguments.plot:
        from ..plots import plot_factorization  # before the work, in case matplotlib is missing

        if arguments.plot.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}, not {arguments.plot.name!r}")
    X = read_matrix(arguments, whole=arguments.kronecker)
    X = X.T if arguments.transpose else X
    if arguments.shift is not None:
        if sp.issparse(X) or getattr(X, "sparse", False):
            raise ValueError("--shift would make the sparse matrix dense; leave it out")
        X = shifted(X, arguments.shift)
    X = Kronecker(X, X) if arguments.kronecker else X
    compression = None if arguments.compression == "none" else arguments.compression
    result = factorize(
        X,
        arguments.k,
        arguments.selection,
        compression,
        arguments.projections,
        arguments.seed,
        arguments.backend,
        nonzeros=arguments.nonzeros,
    )
    print(f"{len(result.anchors)} anchors among {len(result.votes)} columns, seed {result.seed}")
    print("anchors (from 0):", *result.anchors)
    print(f"relative error: {result.relative_error:.4g}")
    if arguments.output:
        names = ["anchors", "H", "votes", "relative_error", "seed", *([] if arguments.kronecker else ["W"])]
        with atomic_write(arguments.output) as file:
            np.savez(file, **{name: getattr(result, name) for name in names})
        print(f"saved {', '.join(names)} to {arguments.output}")
    if arguments.plot:
        with atomic_write(arguments.plot) as file:
            plot_factorization(X, result).savefig(file, format=arguments.plot.suffix[1:].lower(), dpi=110)
        print(f"saved the pictures to {arguments.plot}")
