"""Matrix Market: coordinate or array, any field and symmetry.

The quick parser or else NumPy parses the body. SciPy's reader cannot stream, and silently reads "1,5" or "1x" as 1.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.text import excerpt
from cgpu._files.account import Account, numbered
from cgpu._files.ahead import parsed_ahead
from cgpu._files.axes import Axes, Axis
from cgpu._files.source import FileError, Options, Source, UnreadPiece, check_array
from cgpu._files.streams import TextChunk, first_chunk, text_chunks

BANNER = re.compile(r"^[ \t]*%%?MatrixMarket\b(.*)$", re.IGNORECASE | re.MULTILINE)

_FIELDS = {
    "real": ["f8"],
    "double": ["f8"],
    "integer": ["i8"],
    "unsigned-integer": ["u8"],
    "complex": ["f8", "f8"],
    "pattern": [],
}
_MIRRORS: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}
_NOT_AN_ENTRY = re.compile(r"\n[ \t]*(?=[%\n])")


@dataclass(frozen=True)
class _Header:
    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    lines: int


def _read_header(path: Path, account: Account) -> _Header:
    chunk = first_chunk(path)
    banner = BANNER.search(chunk.text)
    words = banner[1].lower().split() if banner else []
    if (
        not banner
        or len(words) != 4
        or words[0] != "matrix"
        or words[1] not in ("coordinate", "array")
        or words[2] not in _FIELDS
        or words[3] not in _MIRRORS
        or words[1:3] == ["array", "pattern"]
    ):
        raise FileError("line 1 must be a banner such as '%%MatrixMarket matrix coordinate real general'")
    coordinate, symmetry = words[1] == "coordinate", words[3]
    banner_line = chunk.text.count("\n", 0, banner.start()) + 1
    if above := chunk.text[: banner.start()].strip():
        account.enter(f"took {numbered('line', range(1, banner_line))}, above the banner, as a title: {excerpt(above)}")
    for number, line in chunk.numbered():
        if number <= banner_line or not (sizes := line.partition("%")[0].split()):
            continue
        if len(sizes) != 2 + coordinate or not all(size.isdecimal() for size in sizes):
            expected = "rows, columns and entries" if coordinate else "rows and columns"
            raise FileError(f"line {number} should give the number of {expected}, not {excerpt(line)}")
        n, d, *count = map(int, sizes)
        check_array((n, d), np.dtype(float))
        if symmetry != "general" and n != d:
            raise FileError(f"line {number}: a {symmetry} matrix must be square, not {n} x {d}")
        triangle = n * (n - 1) // 2 + (0 if symmetry == "skew-symmetric" else n)
        entries = count[0] if coordinate else n * d if symmetry == "general" else triangle
        # An entry takes two bytes or more, and no compression of real data beats 100000 to 1.
        if entries > path.stat().st_size * 10**5 or (chunk.done == 1 and entries > 100 * len(chunk.text)):
            raise FileError(
                f"line {number} claims {entries} entries, more than the file can hold; "
                "it is cut off or damaged, so fetch it again"
            )
        account.take_uncommented(itertools.islice(chunk.numbered(), banner_line, number), "%")
        return _Header(coordinate, words[2], symmetry, (n, d), entries, number)
    raise FileError("ends before the line that gives its size; it is cut off, so fetch it again")


def _entry_lines(chunk: TextChunk) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in chunk.numbered() if line.partition("%")[0].strip())


def _parse(chunk: TextChunk, header: _Header) -> list[np.ndarray]:
    """One array for each number on a line."""
    kinds = ["i8", "i8"] * header.coordinate + _FIELDS[header.field]
    record = np.dtype([(f"f{k}", kind) for k, kind in enumerate(kinds)])
    try:
        table = np.loadtxt(chunk.lines(), record, comments="%", ndmin=1)
    except (ValueError, OverflowError):
        table = np.array([_parse_line(number, line, kinds) for number, line in _entry_lines(chunk)], record)
    return [table[f"f{k}"] for k in range(len(kinds))]


def _parse_line(number: int, line: str, kinds: list[str]) -> tuple[Any, ...]:
    cells = line.partition("%")[0].lower().replace("d", "e").split()  # Fortran writes 1.5D+00
    try:
        return tuple(np.dtype(kind).type(cell) for kind, cell in zip(kinds, cells, strict=True))
    except (ValueError, OverflowError):
        expected = " ".join("number" if kind == "f8" else "integer" for kind in kinds)
        raise FileError(
            f"line {number} should be '{expected}', not {excerpt(line)}; "
            "mend it, or fetch the file again if it is cut off"
        ) from None


def _array_positions(header: _Header, start: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where stored values go: down each column, and only on or below the diagonal if it is mirrored."""
    n, places = header.shape[0], np.arange(start, start + count)
    if header.symmetry == "general":
        return places % n, places // n
    gap = int(header.symmetry == "skew-symmetric")
    heights = np.arange(n - gap, 0, -1)
    firsts = np.cumsum(heights) - heights
    columns = np.searchsorted(firsts, places, side="right") - 1
    return places - firsts[columns] + columns + gap, columns


def _parse_quickly(header: _Header, parsers: ModuleType, chunk: TextChunk) -> list[np.ndarray] | None:
    return parsers.entries(chunk.data, chunk.line_count, header.shape, next(iter(_FIELDS[header.field]), None))


def _read_part(
    chunk: TextChunk,
    parsed: list[np.ndarray] | None,
    header: _Header,
    start: int,
    triangles: set[bool],
    account: Account,
) -> Any:
    """Adds to `triangles` whether entries lie above or below the diagonal."""
    numbers = parsed or _parse(chunk, header)
    if parsed:
        rows, columns, *numbers = parsed
    elif header.coordinate:
        rows, columns, numbers = numbers[0] - 1, numbers[1] - 1, numbers[2:]
        outside = (rows < 0) | (rows >= header.shape[0]) | (columns < 0) | (columns >= header.shape[1])
        if outside.any():
            number, line = list(_entry_lines(chunk))[outside.argmax()]
            raise FileError(
                f"line {number}: {excerpt(line)} lies outside the {header.shape[0]} x {header.shape[1]} matrix; "
                "indices count from 1"
            )
    else:
        rows, columns = _array_positions(header, start, len(numbers[0]))
    values = numbers[0] + 1j * numbers[1] if len(numbers) == 2 else numbers[0] if numbers else np.ones(len(rows))
    if mirror := _MIRRORS[header.symmetry]:
        off, known = rows != columns, len(triangles)
        triangles.update(np.unique((rows > columns)[off]).tolist())
        if known < len(triangles) == 2:
            account.enter(
                f"both triangles of the {header.symmetry} matrix are stored, and each was mirrored onto the other; "
                "if that doubles its entries, change the banner to 'general'"
            )
        if (np.abs(values[~off] - mirror(values[~off])) > 0).any():
            account.enter(f"the diagonal has values that no {header.symmetry} matrix has, which were kept")
        values = np.concatenate([values, mirror(values[off])])
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    index = np.int32 if max(header.shape) < 2**31 else np.int64
    places = rows.astype(index, copy=False), columns.astype(index, copy=False)
    return sp.coo_array((np.ascontiguousarray(values), places), shape=header.shape)


def _tenx_axes(path: Path) -> Axes:
    """10x Genomics lists the genes and the cells in files beside the matrix."""
    prefix, found, _ = path.name.rpartition("matrix.mtx")

    def listed(stems: tuple[str, ...], column: int) -> Axis | None:
        for file in (path.with_name(f"{prefix}{stem}.tsv{end}") for stem in stems for end in ("", ".gz")):
            if found and file.is_file():
                lines = (line for chunk in text_chunks(file) for line in chunk.lines() if line)
                return Axis.of_values([line.split("\t")[: column + 1][-1] for line in lines])
        return None

    return listed(("features", "genes"), 1), listed(("barcodes",), 0)


def read_matrix_market(path: Path, options: Options, account: Account) -> Source:
    header = _read_header(path, account)

    def parts() -> Iterator[UnreadPiece]:
        seen, last_line, triangles = 0, header.lines, set[bool]()
        is_usual = header.coordinate and _FIELDS[header.field] in ([], ["i8"], ["f8"])
        parse = partial(_parse_quickly, header) if is_usual else None
        for chunk, parsed in parsed_ahead(partial(text_chunks, path, header.lines), account, parse):
            lines = chunk.line_count
            count = lines if parsed else lines - len(_NOT_AN_ENTRY.findall(f"\n{chunk.text}\n"))
            if seen + count > header.entries:
                number, line = list(_entry_lines(chunk))[header.entries - seen]
                raise FileError(
                    f"line {number}: {excerpt(line)} comes after the {header.entries} entries that line "
                    f"{header.lines} announces; mend one of them"
                )
            if not parsed and (count < lines or "%" in chunk.text):
                account.take_uncommented(chunk.numbered(), "%")
            if count:
                yield UnreadPiece(partial(_read_part, chunk, parsed, header, seen, triangles, account), chunk.done)
            seen, last_line = seen + count, chunk.first_line + lines - 1
        if seen < header.entries:
            raise FileError(
                f"ends at line {last_line}, after {seen} of {header.entries} entries; it is cut off, so fetch it again"
            )
        if not seen:
            yield UnreadPiece(partial(sp.coo_array, header.shape), 1.0)

    def whole() -> Any:
        X = replace(source, whole=None).load()
        if header.coordinate and header.symmetry == "general" and X.nnz < header.entries:
            account.enter(f"{header.entries - X.nnz} entries repeat a row and a column, and were added to the first")
        return X

    source = Source(
        header.shape, "any", parts, header.coordinate, whole=whole, axes=partial(_tenx_axes, path), is_text=True
    )
    return source
