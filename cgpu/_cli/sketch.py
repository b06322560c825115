"""Reduce one axis of a matrix in a file, and save the result as .npy."""

from __future__ import annotations

import argparse
from pathlib import Path

from .._base.progress import progress
from .._streams.checkpoint import spool_of
from .._streams.file_sketch import FileSketch, Request
from .common import (
    add_file_flags,
    add_operator_flags,
    add_run_flags,
    check_outputs,
    file_options,
    given_nonzeros,
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser)
    parser.add_argument("-m", type=int, required=True, help="the new length of the axis")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT.npy")
    parser.add_argument(
        "--axis", type=int, choices=(0, 1), default=0, help="0 reduces the rows (default), 1 the columns"
    )
    add_operator_flags(parser)
    add_run_flags(parser)
    parser.add_argument(
        "--checkpoint",
        nargs="?",
        const="",
        metavar="FILE",
        help="save progress there, and resume from it if it exists (default: OUT.npy.checkpoint)",
    )


def run(arguments: argparse.Namespace) -> None:
    checkpoint = (
        None
        if arguments.checkpoint is None
        else Path(arguments.checkpoint or f"{arguments.output}.checkpoint")
    )
    check_outputs(arguments.file, arguments.output, checkpoint, checkpoint and spool_of(checkpoint))
    settings = {
        name: getattr(arguments, name) for name in ("m", "axis", "kind", "buckets", "seed", "backend")
    }
    settings["nonzeros"] = given_nonzeros(arguments)
    job = FileSketch(
        Request(arguments.file, file_options(arguments), arguments.output, checkpoint=checkpoint, **settings)
    )
    print(f"seed {job.seed}", flush=True)
    with progress(delay=0) as report:
        before, after = job.run(report)
    print(f"{' x '.join(map(str, before))} -> {' x '.join(map(str, after))}, saved to {arguments.output}")
