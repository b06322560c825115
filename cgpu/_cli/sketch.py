"""Reduce one axis of a matrix in a file, and save the result as .npy or .csv."""

from __future__ import annotations

import argparse
import contextlib
import select
import sys
from pathlib import Path
from typing import Any

from cgpu._base.progress import Progress
from cgpu._base.scratch import scratch_file
from cgpu._operators.sketches import note_if_enlarged
from cgpu._streams.checkpoint import rows_file_of
from cgpu._streams.file_sketch import FileSketch, Request

from .common import (
    add_file_flags,
    add_operator_flags,
    add_run_flags,
    check_outputs,
    check_suffix,
    file_options,
    given_nonzeros,
)

EXAMPLE = "cgpu sketch embeddings.parquet -m 64 --axis 1 -o reduced.npy"


def configure(parser: argparse.ArgumentParser) -> None:
    add_file_flags(parser, "; - is standard input")
    parser.add_argument("-m", type=int, required=True, help="the new length of the axis")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="a .npy file, or a .csv with the names of the other axis",
    )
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
        help="save progress there, and resume from it if it exists (default: OUT.checkpoint)",
    )


def _next_block(pipe: Any) -> bytes:
    """Read from a pipe, waiting in short spells, as Python handles a signal only when a read has returned."""
    with contextlib.suppress(OSError, ValueError):  # not every stream can be polled
        while not select.select([pipe], [], [], 0.1)[0]:
            pass
    return pipe.read1(2**20)


def run(arguments: argparse.Namespace) -> None:
    check_suffix(arguments.output, ".npy", ".csv")
    is_standard = str(arguments.file) == "-" and not arguments.file.exists()
    if not (is_standard or arguments.file.is_fifo()):
        _sketch(arguments, arguments.file)
        return
    if arguments.checkpoint is not None:
        raise ValueError("a pipe cannot be read again, so --checkpoint cannot resume it; save it to a file first")
    if is_standard and (not sys.stdin or sys.stdin.isatty()):
        raise ValueError("nothing is piped to standard input; pipe a matrix in, or name a file")
    check_outputs(arguments.file, arguments.output)
    # Most formats need more than one look, so they get a copy, on the disk that takes the result.
    with scratch_file(arguments.output.parent, named=True) as copy:
        name = "standard input" if is_standard else str(arguments.file)
        pipe = contextlib.nullcontext(sys.stdin.buffer) if is_standard else arguments.file.open("rb")
        with pipe as stream:
            while block := _next_block(stream):
                copy.write(block)
        try:
            _sketch(arguments, copy.path)
        except (ValueError, MemoryError) as error:
            raise ValueError(str(error).replace(str(copy.path), name)) from None


def _sketch(arguments: argparse.Namespace, file: Path) -> None:
    checkpoint = (
        None if arguments.checkpoint is None else Path(arguments.checkpoint or f"{arguments.output}.checkpoint")
    )
    check_outputs(file, arguments.output, checkpoint, checkpoint and rows_file_of(checkpoint))
    settings = {name: getattr(arguments, name) for name in ("m", "axis", "kind", "buckets", "seed", "backend")}
    settings["nonzeros"] = given_nonzeros(arguments)
    job = FileSketch(Request(file, file_options(arguments), arguments.output, checkpoint=checkpoint, **settings))
    print(f"seed {job.seed}", flush=True)
    with Progress("", job.execution.progress, delay=0) as progress:
        before, after = job.run(progress)
    note_if_enlarged(before, arguments.m, arguments.axis, "--axis ")
    print(f"{' x '.join(map(str, before))} -> {' x '.join(map(str, after))}, saved to {arguments.output}")
