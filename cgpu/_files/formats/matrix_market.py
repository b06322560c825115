"""Matrix Market: coordinate or array, any field and symmetry.

The quick parser or else NumPy parses the body. SciPy's reader cannot stream, and silently reads "1,5" or "1x" as 1.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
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
from cgpu._files.source import FileError, Options, Source, UnreadPiece, check_array, complex_from
from cgpu._files.streams import TextChunk, first_chunk, text_chunks

BANNER = re.compile(r"^[ \t]*%%?MatrixMarket\b(.*)$", re.IGNORECASE | re.MULTILINE)

_FIELDS = {
    "real": ["f8"],
    "double": ["f8"],
    "float": ["f8"],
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
_LARGEST_EXACT = 2**53
_NOT_AN_ENTRY = re.compile(r"\n[ \t]*(?=[%\n])")


@dataclass(frozen=True)
class _Header:
    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    lines: int


def _whole_number(word: str) -> int:
    """R and MATLAB print some integers as 1e+05 or 3.0."""
    with contextlib.suppress(ArithmeticError):
        if (number := Decimal(word)).is_finite() and number.adjusted() < 100 and number == int(number):
            return int(number)
    raise ValueError(word)


def _check_banner(words: list[str]) -> None:
    if len(words) != 4:
        raise FileError("line 1 must be a banner such as '%%MatrixMarket matrix coordinate real general'")
    fields = [field for field in _FIELDS if field != "pattern" or words[1] != "array"]
    choices = {"object": ["matrix"], "format": ["coordinate", "array"], "field": fields, "symmetry": list(_MIRRORS)}
    for word, (role, known) in zip(words, choices.items(), strict=True):
        if word not in known:
            raise FileError(f"the banner's {role} is {excerpt(word)}, which is not read; make it {' or '.join(known)}")


def _read_header(path: Path, account: Account) -> _Header:
    chunk = first_chunk(path)
    banner = BANNER.search(chunk.text)
    _check_banner(words := banner[1].lower().split() if banner else [])
    assert banner
    coordinate, symmetry = words[1] == "coordinate", words[3]
    banner_line = chunk.text.count("\n", 0, banner.start()) + 1
    if above := chunk.text[: banner.start()].strip():
        account.enter(f"took {numbered('line', range(1, banner_line))}, above the banner, as a title: {excerpt(above)}")
    for number, line in chunk.numbered():
        if number <= banner_line or not (sizes := line.partition("%")[0].split()):
            continue
        try:
            n, d, *count = map(_whole_number, sizes)
        except ValueError:
            n = -1
        if len(sizes) != 2 + coordinate or n < 0 or min(d, *count, 0) < 0:
            expected = "rows, columns and entries" if coordinate else "rows and columns"
            raise FileError(f"line {number} should give the number of {expected}, not {excerpt(line)}")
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
    with contextlib.suppress(ValueError, OverflowError):
        table = np.loadtxt(chunk.lines(), record, comments="%", ndmin=1)
        return [table[name] for name in record.names or ()]
    with contextlib.suppress(ValueError, OverflowError):
        columns = list(zip(np.loadtxt(chunk.lines(), comments="%", ndmin=2).T, kinds, strict=True))
        if all(kind == "f8" or _are_exact_counts(column) for column, kind in columns):
            return [column.astype(kind) for column, kind in columns]
    table = np.array([_parse_line(number, line, kinds) for number, line in _entry_lines(chunk)], record)
    return [table[name] for name in record.names or ()]


def _are_exact_counts(values: np.ndarray) -> bool:
    return bool(((values == np.floor(values)) & (values >= 0) & (values < _LARGEST_EXACT)).all())


def _parse_line(number: int, line: str, kinds: list[str]) -> tuple[Any, ...]:
    cells = line.partition("%")[0].lower().replace("d", "e").split()  # Fortran writes 1.5D+00
    try:
        return tuple(
            float(cell) if kind == "f8" else np.dtype(kind).type(_whole_number(cell))
            for kind, cell in zip(kinds, cells, strict=True)
        )
    except (ValueError, OverflowError):
        expected = " ".join("number" if kind == "f8" else "integer" for kind in kinds)
        mend = "mend it"
        if len(cells) == len(kinds) and kinds[-1] != "f8" and re.search("[.e]", cells[-1]):
            mend += ", or change the banner's field to 'real'"
        raise FileError(
            f"line {number} should be '{expected}', not {excerpt(line)}; "
            f"{mend}, or fetch the file again if it is cut off"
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


def _negatable(integers: np.ndarray) -> np.ndarray:
    if (too_large := (integers >= 2**63) | (integers == -(2**63))).any():
        raise FileError(
            f"is skew-symmetric, but the negative of {integers[too_large][0]} is no 64-bit integer; "
            "change the banner's field to 'real'"
        )
    return integers.astype(np.int64, copy=False)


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
    values = complex_from(*numbers) if len(numbers) == 2 else numbers[0] if numbers else np.ones(len(rows))
    if mirror := _MIRRORS[header.symmetry]:
        off, known = rows != columns, len(triangles)
        if header.symmetry == "skew-symmetric" and values.dtype.kind in "iu":
            values = _negatable(values)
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
                lines = (line for chunk in text_chunks(file, as_written=True) for line in chunk.lines() if line)
                return Axis.of_values([line.split("\t")[: column + 1][-1] for line in lines])
        return None

    return listed(("features", "genes"), 1), listed(("barcodes",), 0)


def matrices_in(folder: Path) -> list[Path]:
    """The files that may be the matrix of a 10x folder. If one is there both plain and compressed, the plain one."""
    found = sorted(folder.glob("*matrix.mtx"))
    return found + [file for file in sorted(folder.glob("*matrix.mtx.gz")) if file.with_suffix("") not in found]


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
    source.was_misread = lambda reading: (
        reading < 3 and (header.field, header.symmetry) == ("unsigned-integer", "skew-symmetric")
    )
    return source
