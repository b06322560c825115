"""Parquet and Arrow (Feather), through pyarrow. Columns of numbers, or of lists of numbers, make the matrix."""

from __future__ import annotations

import collections
import contextlib
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cgpu._base.matrix import spans
from cgpu._base.optional import require
from cgpu._base.scratch import scratch_file
from cgpu._base.text import excerpt
from cgpu._files import source
from cgpu._files.account import Account, listed
from cgpu._files.axes import Axes, Axis, TextColumn, as_text, row_axis
from cgpu._files.source import FileError, Options, Source, UnreadPiece
from cgpu._files.streams import open_bytes, read_start
from cgpu._files.tables.headers import names_an_identifier
from cgpu._inputs.arrow import convert, index_columns

BatchReader = Callable[[Any, list[int]], np.ndarray]
"""Of a batch, and the places of its columns."""

_LEAST_BATCH = 64
_OPEN_COLUMNS = 32
_BUFFER_BYTES = 2**16  # for each column; without a buffer, a whole row group is read at once


class _Table:
    def __init__(self, path: Path) -> None:
        self.path, self.pa = path, require("pyarrow", "arrow", "this file")
        self.magic, self.metadata = read_start(path, 4), None
        with self._reader() as reader:
            self.schema = reader.schema_arrow if self.magic == b"PAR1" else reader.schema
            self.metadata = reader.metadata if self.magic == b"PAR1" else None
        self.rows = self.metadata.num_rows if self.metadata else None

    @contextlib.contextmanager
    def _reader(self) -> Iterator[Any]:
        with open_bytes(self.path) as (stream, _):
            try:
                if self.magic == b"PAR1":
                    parquet = require("pyarrow.parquet", "arrow", "this file")
                    yield parquet.ParquetFile(
                        stream, metadata=self.metadata, buffer_size=_BUFFER_BYTES, pre_buffer=False
                    )
                else:
                    yield (self.pa.ipc.open_file if self.magic == b"ARRO" else self.pa.ipc.open_stream)(stream)
            except self.pa.ArrowException as error:
                raise ValueError(error) from error

    def batches(self, height: int, places: list[int], group: int | None = None) -> Iterator[tuple[Any, float]]:
        """Runs of the rows of some columns, or of one row group of them, each with the fraction that has been read."""
        names, seen = [self.schema.names[place] for place in places], 0
        with self._reader() as reader:
            if self.magic == b"PAR1":
                groups = None if group is None else [group]
                are_distinct = len(set(self.schema.names)) == len(self.schema)
                for batch in reader.iter_batches(height, groups, names if are_distinct else None, use_threads=False):
                    seen += len(batch)
                    yield batch.select(names if are_distinct else places), seen / (self.rows or 1)
                return
            count = getattr(reader, "num_record_batches", 0)
            for number, batch in enumerate(map(reader.get_batch, range(count)) if self.magic == b"ARRO" else reader, 1):
                batch.validate(full=True)
                for top in range(0, len(batch), height):
                    yield batch.select(places).slice(top, height), number / (count or number + 1)

    def is_list(self, kind: Any) -> bool:
        types = self.pa.types
        return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)

    def check_end(self, account: Account) -> None:
        """An Arrow stream has no footer that would vouch for its length, only a mark."""
        if self.magic in (b"PAR1", b"ARRO"):
            return
        with open_bytes(self.path) as (stream, _):
            last = 0
            for _ in self.pa.ipc.MessageReader.open_stream(stream):
                last = stream.tell()
            if stream.tell() == last:
                account.enter("the Arrow stream has no end mark; it may be cut off between two batches")
            elif stream.read(1):
                account.enter("more data follows the first Arrow stream, and was left out")

    def is_numeric(self, field: Any) -> bool:
        """An extension type whose library is not imported, such as pandas' periods, looks like its storage."""
        extension = (field.metadata or {}).get(b"ARROW:extension:name", b"")
        if extension.startswith(b"pandas."):
            return False
        kind = field.type
        types, kind = self.pa.types, getattr(kind, "storage_type", kind) if "tensor" in str(kind) else kind
        kind = kind.value_type if self.is_list(kind) else kind
        return any(test(kind) for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal))

    def counted_index(self) -> Axis | None:
        """pandas stores an index that counts as its start and its step alone."""
        for index in json.loads((self.schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", []):
            if isinstance(index, dict) and (index["start"], index["step"]) != (0, 1):
                return Axis.of_values(np.arange(index["start"], index["stop"], index["step"]), index["name"] or "")
        return None

    def regular_type(self, place: int) -> Any:
        """A column of lists tells their length by its first."""
        kind = getattr(self.schema.types[place], "storage_type", self.schema.types[place])
        with contextlib.closing(self.batches(1, [place])) as batches:  # type: ignore[type-var]
            first = next(batches, None) if self.is_list(kind) else None
        return self.regular(first[0].columns[0], self.schema.names[place]).type if first else kind

    def regular(self, column: Any, name: str, width: int | None = None) -> Any:
        """A column of lists, as lists of one length."""
        column = getattr(column, "storage", column)
        if not self.is_list(column.type):
            return column
        lengths = column.value_lengths().fill_null(-1).to_numpy()
        if (lengths != (width or lengths[0])).any() or lengths[0] < 1:
            raise FileError(f"has lists of several lengths, or none, in column {name!r}; pad or drop those rows")
        return self.pa.FixedSizeListArray.from_arrays(column.flatten(), int(lengths[0]))


def _fields(owner: Any) -> dict[str, str]:
    """The metadata of a column or of the table, apart from what the formats keep there themselves."""
    fields = {as_text(name): as_text(value) for name, value in (owner.metadata or {}).items()}
    return {name: value for name, value in fields.items() if not name.startswith(("ARROW:", "PARQUET:", "_PL_"))}


def _in_batches(table: _Table, height: int, places: list[int], read: BatchReader) -> Iterator[UnreadPiece]:
    batch = None
    for batch, done in table.batches(height, places):
        yield UnreadPiece(partial(read, batch, places), done)
    if batch is None:
        raise FileError("holds no rows; check that it was saved completely")


def _through_disk(
    table: _Table, height: int, width: int, strips: list[list[int]], read: BatchReader
) -> Iterator[UnreadPiece]:
    """A reader holds megabytes of pages for each open column, so a row group is read a few columns at a time."""
    seen, metadata = 0, table.metadata
    assert metadata and table.rows
    for group in range(metadata.num_row_groups):
        is_large = 8 * metadata.row_group(group).num_rows * width > 2 * source.PART_BYTES
        with scratch_file() if is_large else contextlib.nullcontext() as file:
            runs: dict[int, list[Any]] = collections.defaultdict(list)
            for places in strips:
                for number, (batch, _) in enumerate(table.batches(height, places, group)):
                    columns = read(batch, places).T
                    runs[number].append(file.store(columns) if file else columns)
            for run in runs.values():
                columns = np.concatenate([file.fetch(each) for each in run] if file else run)
                seen += columns.shape[1]
                yield UnreadPiece(partial(np.transpose, columns), seen / table.rows)


def read_columnar(path: Path, options: Options, account: Account) -> Source:
    table = _Table(path)
    table.check_end(account)
    titles, indices = table.schema.names, index_columns(table.schema)
    rest = [place for place in range(len(titles)) if place not in indices]
    numeric = [place for place in rest[options.name_columns :] if table.is_numeric(table.schema.field(place))]
    if options.key is not None:
        numeric = [place for place in numeric if titles[place] == options.key]
    if not numeric:
        wanted = "" if options.key is None else f" named {options.key!r}"
        raise FileError(f"has no column of numbers{wanted}; its columns are {excerpt(', '.join(titles))}")
    naming = indices or [place for place in rest if place < numeric[0] and options.key is None]
    others = sorted(set(range(len(titles))) - set(numeric))
    if naming:
        account.enter(f"took {listed([excerpt(titles[place]) for place in naming])} as row names")
    columns = {
        f"column {place + 1}, {excerpt(titles[place])}": str(table.schema.types[place])
        for place in others
        if place not in naming
    }
    account.take_members(columns, (), routine=options.key is not None)
    for place in numeric:
        account.take_fields(f"column {excerpt(titles[place])}", _fields(table.schema.field(place)), ())
    account.take_fields("the file", _fields(table.schema), ["pandas"], routine=True)
    if options.name_columns is None and len(numeric) > 1 and names_an_identifier(titles[numeric[0]]):
        count = rest.index(numeric[0]) + 1
        account.enter(
            f"column {excerpt(titles[numeric[0]])} may be an identifier, but was kept as data; "
            f"--name-columns {count} (name_columns={count}) drops it"
        )
    kinds = [table.regular_type(place) for place in numeric]
    widths = [getattr(kind, "list_size", 1) for kind in kinds]
    width_of = dict(zip(numeric, widths, strict=True))
    # A null turns integers into floats, and every part must have the same dtype.
    is_single = all(str(getattr(kind, "value_type", kind)) in ("float", "halffloat") for kind in kinds)

    def read(batch: Any, places: list[int]) -> np.ndarray:
        names = batch.schema.names
        columns = [table.regular(*each) for each in zip(batch.columns, names, map(width_of.get, places), strict=True)]
        values = convert(table.pa.RecordBatch.from_arrays(columns, names), "the table")
        return np.require(values, np.float32 if is_single else np.float64, "W")

    def parts() -> Iterator[UnreadPiece]:
        height = max(_LEAST_BATCH, source.PART_BYTES // 16 // sum(widths))
        strips = [numeric[low:high] for low, high in spans(len(numeric), _OPEN_COLUMNS)]
        if len(strips) > 1 and table.metadata and table.rows > table.metadata.num_row_groups * height:
            return _through_disk(table, height, sum(widths), strips, read)
        return _in_batches(table, height, numeric, read)

    def text_columns(places: list[int] = others) -> list[TextColumn]:
        cells: list[list[str]] = [[] for _ in places]
        for batch, _ in table.batches(2**16, places) if places else ():
            for own, column in zip(cells, batch.columns, strict=True):
                own += ["" if value is None else as_text(value) for value in column.to_pylist()]
        counted = [place for place in rest if place not in naming]
        starts = dict(
            zip(counted, np.cumsum([0, *(width_of.get(place, 1) for place in counted)]).tolist(), strict=False)
        )
        return [TextColumn(titles[place], starts.get(place), own) for place, own in zip(places, cells, strict=True)]

    def axes() -> Axes:
        names = [
            titles[place] if width == 1 else f"{titles[place]}[{entry}]"
            for place, width in zip(numeric, widths, strict=True)
            for entry in range(width)
        ]
        return table.counted_index() or row_axis(text_columns(naming)), Axis.of_names(names)

    def was_misread(reading: int) -> bool:
        """Earlier readings knew an index only by pandas' metadata."""
        return bool(indices) and b"pandas" not in (table.schema.metadata or {})

    shape = table.rows, sum(widths)
    return Source(shape, "rows", parts, axes=axes, text_columns=text_columns, was_misread=was_misread)
