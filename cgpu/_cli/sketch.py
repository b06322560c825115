"""Reduce one axis of a matrix in a file, and save the result as .npy."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from .._arguments import resolve_seed
from .._atomic import atomic_write
from .._files import open_source, reading
from .._operators import make_operator, sketch
from .common import add_file_flags, add_operator_flags, add_run_flags, check_outputs, file_options


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    parser.add_argument("-m", type=int, required=True, help="the new length of the axis")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT.npy")
    parser.add_argument(
        "--axis", type=int, choices=(0, 1), default=0, help="0 reduces the rows (default), 1 the columns"
    )
    add_operator_flags(parser)
    add_run_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    check_outputs(arguments.file, arguments.output)
    seed = resolve_seed(arguments.seed)
    make_operator(arguments.kind, arguments.m, 0, arguments.buckets, seed)
    with reading(arguments.file):
        X = open_source(arguments.file, file_options(arguments)).load()
    out = sketch(X, arguments.m, arguments.axis, arguments.kind, arguments.buckets, seed, arguments.backend)
    with atomic_write(arguments.output) as file:
        np.save(file, out)
    print(f"{X.shape} -> {out.shape} {out.dtype}, seed {seed}, saved to {arguments.output}")
