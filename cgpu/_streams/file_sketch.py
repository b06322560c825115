"""Sketches a file part by part, in bounded memory.

Where each part spans the whole sketched axis, its product is a finished piece of the result, and goes to a
temporary file. Otherwise the parts add up in an Accumulator.
"""

from __future__ import annotations

import contextlib
import itertools
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cgpu._base.arguments import LARGEST_SIZE
from cgpu._base.chunked import Chunked
from cgpu._base.faults import Location
from cgpu._base.matrix import Dense, Matrix, spans, trimmed
from cgpu._base.notes import note
from cgpu._base.progress import Progress
from cgpu._base.scratch import ScratchFile, Stored, scratch_file
from cgpu._base.types import BackendName
from cgpu._files import open_source, reading
from cgpu._files.account import Account
from cgpu._files.axes import Axis
from cgpu._files.identity import check_unchanged, fingerprint, size_on_disk
from cgpu._files.output.atomic import atomic_write, writing
from cgpu._files.output.csv import is_csv, write_csv
from cgpu._files.source import Options, UnreadPiece
from cgpu._inputs import as_memory
from cgpu._operators import make_operator
from cgpu._passes.home import Setting, new_home
from cgpu._passes.products import sketch
from cgpu.backends._choice import choose_execution
from cgpu.backends._costs import SMALL_FIT

from .accumulator import Accumulator
from .checkpoint import Checkpoint, Position

_WRITTEN_CELLS = 2**22


@dataclass(frozen=True)
class Request:
    file: Path
    options: Options
    output: Path
    m: int
    axis: int
    kind: str
    buckets: int | None
    nonzeros: int
    seed: int | None
    backend: BackendName | None
    checkpoint: Path | None


def _column_blocks(block: Matrix, width: int) -> Iterator[tuple[int, Matrix]]:
    """Runs of columns whose products stay small, however sparse or short the columns are, and their starts."""
    if block.shape[1] <= width:
        yield 0, block
        return
    whole = block.values if isinstance(block, Dense) else block.to_scipy().tocsc()
    yield from ((left, as_memory(whole[:, left:right], "X")) for left, right in spans(block.shape[1], width))


class FileSketch:
    """Making one checks the request, and restores the checkpoint if there is one. `run` does the work."""

    def __init__(self, request: Request) -> None:
        operator = make_operator(request.kind, request.m, LARGEST_SIZE, request.buckets, request.seed, request.nonzeros)
        self.identity, size = fingerprint(request.file), size_on_disk(request.file)
        # Text does not tell its shape before its end, so the job is taken to have an entry for each byte.
        whole = Chunked(shape=(size, 1), dtype=np.dtype(float), sparse=True, stored=size)
        self.execution = choose_execution(
            whole, request.backend, is_small=lambda: operator._cost(whole, axis=0) <= SMALL_FIT
        )
        self.request = request = replace(request, backend=self.execution.backend)
        self.checkpoint, restored = None, None
        if request.checkpoint:
            settings = {
                "m": request.m,
                "axis": request.axis,
                "kind": request.kind,
                "buckets": request.buckets,
                "nonzeros": request.nonzeros,
            }
            self.checkpoint = Checkpoint(request.checkpoint, self.identity, settings | asdict(request.options))
            restored = self.checkpoint.restore(request.seed, request.backend)
        with reading(request.file):
            self.source = open_source(request.file, request.options, Account())
            if restored and self.checkpoint and self._was_misread(self.checkpoint.former_reading, restored[1]):
                note(f"{request.checkpoint} may hold sums of misread values, so its sketch starts again with its seed")
                operator, restored = restored[0].operator, None
                self.checkpoint.start_again()
            if self.checkpoint and self.checkpoint.has_former_cut and self.source.former:
                self.source = self.source.former()
        self.accumulator, self.position = restored or (Accumulator(operator, 0, request.backend), Position())
        if restored:
            note(f"resuming from {request.checkpoint}, after {self.position.parts} parts")
        self.axis = 0 if self.source.vector else request.axis
        self.writes_rows = self.source.order == ("rows" if self.axis else "columns")
        if not self.writes_rows:
            self.accumulator._widen(self.source.shape[1 - self.axis] or 0)

    def _was_misread(self, reading: int | None, position: Position) -> bool:
        """Whether earlier readers may have summed other values. Text is read again, to see that its parts are alike."""
        if reading is None:
            return False
        if self.source.is_text and self.source.order == "rows":
            parts = itertools.islice(self.source.parts(), position.parts)
            if sum(part.read().shape[0] for part in parts) != position.rows:
                return True
        return self.source.was_misread(reading)

    @property
    def seed(self) -> int:
        return self.accumulator.operator.seed

    def _blocks(self) -> Iterator[tuple[UnreadPiece, Any]]:
        with reading(self.request.file):
            for part in itertools.islice(self.source.parts(), self.position.parts, None):
                yield part, part.read()

    @contextlib.contextmanager
    def _open_rows_file(self) -> Iterator[ScratchFile]:
        """Positioned after what the checkpoint vouches for."""
        if not (self.checkpoint and self.writes_rows):
            with scratch_file(self.request.output.parent) as rows_file:
                yield rows_file
            return
        with self.checkpoint.rows_file.open("a+b", buffering=0) as file:
            file.seek(0)
            crc = 0
            for start, stop in spans(self.position.spooled_bytes, 2**24):
                crc = zlib.crc32(file.read(stop - start), crc)
            if (file.tell(), crc) != (self.position.spooled_bytes, self.position.spool_crc):
                raise ValueError(
                    f"{self.checkpoint.rows_file} is missing or damaged; remove {self.checkpoint.path} to start again"
                )
            yield ScratchFile(file, self.checkpoint.rows_file.parent, size=file.truncate(file.tell()))

    def _take(self, part: UnreadPiece, block: Matrix, rows_file: ScratchFile) -> None:
        position, accumulator = self.position, self.accumulator
        origins = {"rows": (position.rows, 0), "columns": (0, position.columns), "any": part.origin}
        origin = origins[self.source.order]
        oriented, (top, left) = (block.T, origin[::-1]) if self.axis else (block, origin)
        where = Location(str(self.request.file), *origin, transposed=bool(self.axis))
        if self.writes_rows:
            accumulator._admit(block.dtype)
            for first, piece in _column_blocks(oriented, _WRITTEN_CELLS // self.request.m):
                home = new_home(piece, Setting(self.execution, where.shifted(0, first)))
                content = sketch(home, accumulator.operator).tobytes("F")
                rows_file.write(content)
                position.spooled_bytes += len(content)
                position.spool_crc = zlib.crc32(content, position.spool_crc)
        else:
            accumulator._widen(left + oriented.shape[1])
            down, across, oriented = trimmed(oriented)
            accumulator._add_at(oriented, top + down, left + across, where.shifted(down, across))
        position.parts += 1
        position.rows = max(position.rows, origin[0] + block.shape[0])
        position.columns = max(position.columns, origin[1] + block.shape[1])

    def _write_table(self, file: BinaryIO, rows_file: ScratchFile, result: np.ndarray, shape: tuple[int, ...]) -> None:
        m, kept = self.request.m, (*shape, 1)[1 - self.axis]
        if self.writes_rows and kept:
            result = rows_file.mapped(Stored(0, (kept, m), result.dtype)).T
        named = self.source.named_axes(shape, Account())[1 - self.axis]
        reduced = Axis(m, names=[f"sketch {place}" for place in range(m)])
        rows, columns, matrix = (named, reduced, result.T) if self.axis else (reduced, named, result)
        write_csv(file, matrix, rows, columns.all_names())

    def _write_output(self, rows_file: ScratchFile, input_shape: tuple[int, ...], shape: tuple[int, ...]) -> None:
        result = self.accumulator._result(copy=False)
        with atomic_write(self.request.output) as file:
            if is_csv(self.request.output):
                self._write_table(file, rows_file, result, input_shape)
                return
            fortran = self.writes_rows != bool(self.axis)
            header = {"descr": result.dtype.str, "fortran_order": fortran, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            if self.writes_rows:
                for start, stop in spans(rows_file.size, 2**22):
                    file.write(rows_file.fetch(Stored(start, (stop - start,), np.dtype(np.uint8))).data)
            else:
                file.writelines(row.tobytes() for row in result)

    def run(self, progress: Progress) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Write the output. Returns the shapes of the input and of the output."""
        request, checkpoint, position = self.request, self.checkpoint, self.position
        with writing(request.output), self._open_rows_file() as rows_file:
            if checkpoint and not position.parts:
                checkpoint.save(self.accumulator, position)  # fixes the seed
            for part, block in self._blocks():
                self._take(part, as_memory(block, str(request.file)), rows_file)
                if checkpoint and checkpoint.is_due:
                    rows_file.sync()
                    checkpoint.save(self.accumulator, position)
                progress.read("the input", part.done)
            check_unchanged(request.file, self.identity)
            before = (position.rows, position.columns)[: 1 if self.source.vector else 2]
            after = tuple(request.m if axis == self.axis else size for axis, size in enumerate(before))
            self._write_output(rows_file, before, after)
        if checkpoint:
            checkpoint.remove(self.writes_rows)
        return before, after
