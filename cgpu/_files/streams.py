"""Opens a file as bytes or as lines, whatever its compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import functools
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .account import Account, numbered
from .source import FileError

CHUNK_CHARACTERS = 2**22
_COUNTED_AT_ONCE = 2**18  # bytes, which stay in the cache
ZARR_METADATA = {"zarr.json", ".zarray", ".zgroup", ".zmetadata"}

_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " "}
_NOT_UTF_8 = re.compile("[\udc80-\udcff]+")


def members_of(archive: zipfile.ZipFile) -> list[str]:
    """The archive's files, without those that macOS adds."""
    return [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", name)]


def zarr_folder(names: list[str]) -> str | None:
    """Where in a zip its one Zarr store lies: "" at the top, and else a folder's name with a slash."""
    folders = [name.removesuffix(base) for name in names if (base := name.rpartition("/")[2]) in ZARR_METADATA]
    top = min(folders, key=len, default=None)
    return top if top is not None and all(folder.startswith(top) for folder in folders) else None


def _undone(stack: contextlib.ExitStack, stream: Any) -> Any:
    """The stream inside one layer of compression, if it has one."""
    start = stream.peek(16)
    if opener := next((opener for magic, opener in _DECOMPRESSORS.items() if re.match(magic, start)), None):
        return stack.enter_context(opener(stream))
    if start.startswith(b"PK\x03\x04") and isinstance(stream, io.BufferedReader):
        archive = stack.enter_context(zipfile.ZipFile(stream))
        names = members_of(archive)
        if len(names) == 1 and not names[0].endswith((".npy", *ZARR_METADATA)):  # those have their own readers
            return _undone(stack, stack.enter_context(archive.open(names[0])))
        stream.seek(0)
    return stream


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[tuple[Any, Any]]:
    """The decompressed stream, and the file under it. They are the same object if it is not compressed."""
    with path.open("rb") as file, contextlib.ExitStack() as stack:
        yield _undone(stack, file), file


def suffixes_of(path: Path) -> set[str]:
    """The last two of its name, and of the name of the one file in a zip."""
    with open_bytes(path) as (stream, _):
        inner = getattr(stream, "name", "") if isinstance(stream, zipfile.ZipExtFile) else ""
    return {suffix.lower() for name in (path, Path(inner)) for suffix in name.suffixes[-2:]}


def stored_bytes(path: Path) -> int:
    return sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]))


def read_start(path: Path, size: int = 2**16) -> bytes:
    with open_bytes(path) as (stream, _):
        return stream.read(size)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes) and start.count(0) < 0.6 * len(start):
            return encoding
    if start.count(0) > 1 + len(start) // 1000:
        raise FileError("is neither text nor a known binary format; save it as .npy, .npz, .mtx or .csv")
    return "utf-8"


def _as_windows_1252(escaped: re.Match[str]) -> str:
    """Digits are the same in every code page, so the choice only affects names."""
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def plainly_spelt(text: str) -> str:
    """The text with ASCII in place of the typographic minus and of no-break spaces."""
    for lookalike, plain in () if text.isascii() else _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return text


def _repaired(text: str, encoding: str, account: Account | None) -> str:
    """Each run of bytes is decoded on its own merits, so a name reads the same wherever it stands."""
    try:
        text.encode()
    except UnicodeEncodeError:
        text = _NOT_UTF_8.sub(_as_windows_1252, text)
        if account:
            account.enter("the text is not UTF-8, so its names were read as Windows-1252", routine=True)
    if account and "\ufffd" in text:
        account.enter(f"some bytes are not {encoding}, and names have \ufffd in their place")
    return text.replace("\ufeff", "")


@dataclass(frozen=True)
class TextChunk:
    """Whole lines of a file, joined by line feeds."""

    text: str
    first_line: int
    done: float

    @functools.cached_property
    def data(self) -> np.ndarray:
        """The text as UTF-8, with eight line feeds after it for parsers that read a word at a time."""
        return np.frombuffer(self.text.encode(errors="replace") + 8 * b"\n", np.uint8)

    @functools.cached_property
    def line_count(self) -> int:
        return int(np.count_nonzero(self.data == ord("\n"))) - 7

    def lines(self) -> list[str]:
        return self.text.split("\n")

    def numbered(self) -> Iterator[tuple[int, str]]:
        """The rest is split only if the first hundred lines have been taken, which a header seldom needs."""
        first = self.text.split("\n", 100)
        yield from enumerate(first[:100], self.first_line)
        yield from enumerate(first[100].split("\n") if len(first) > 100 else (), self.first_line + 100)


def text_chunks(
    path: Path, skip_lines: int = 0, account: Account | None = None, *, as_written: bool = False
) -> Iterator[TextChunk]:
    """The file's lines after the first `skip_lines`, a few megabytes at a time. Names need them `as_written`."""
    encoding, size = _encoding(read_start(path)), path.stat().st_size
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    with open_bytes(path) as (stream, file), io.TextIOWrapper(stream, encoding, errors) as reader:
        line = 1
        while line <= skip_lines and reader.readline():
            line += 1
        while text := reader.read(CHUNK_CHARACTERS) + reader.readline():
            text = text.rstrip("\x1a")
            if not text.isascii():
                text = _repaired(text, encoding, account)
                text = text if as_written else plainly_spelt(text)
            chunk = TextChunk(text.removesuffix("\n"), line, file.tell() / size)
            count = chunk.line_count - (not text.endswith("\n"))
            if account and re.search(r"\d[.,]?\Z|:[-.]\Z", text[-2:]):
                account.enter(
                    f"line {line + count} has no line end; if the file was cut off, its last number may be too"
                )
            yield chunk
            line += count


def _whole_lines(stream: Any) -> Iterator[bytes]:
    while block := stream.read(_COUNTED_AT_ONCE):
        yield block if block.endswith(b"\n") else block + stream.readline()


def may_occur_in(path: Path, is_in: Callable[[bytes], bool]) -> bool:
    """False only if the test fails for every run of the file's lines, as UTF-8."""
    if not _encoding(read_start(path)).startswith("utf-8"):
        return True
    with open_bytes(path) as (stream, _):
        return any(map(is_in, _whole_lines(stream)))


def count_plain_lines(path: Path, skip_lines: int, first_bytes: bytes) -> int | None:
    """How many lines follow the skipped ones, if there is no quote and each starts with one of those bytes.

    It looks at bytes alone, which is several times quicker than decoding them. STAR's summary rows start with N_.
    """
    if _encoding(read_start(path)) not in ("utf-8", "utf-8-sig"):
        return None
    count, is_allowed = 0, np.isin(np.arange(256), list(first_bytes))
    with open_bytes(path) as (stream, _):
        if any(b"\r" in stream.readline().removesuffix(b"\r\n") for _ in range(skip_lines)):
            return None
        for block in _whole_lines(stream):
            data = np.frombuffer(block, np.uint8)
            starts = np.flatnonzero(data[:-1] == ord("\n")) + 1
            has_lone_returns = b"\r" in block and (data[np.flatnonzero(data[:-1] == ord("\r")) + 1] != ord("\n")).any()
            if (
                b'"' in block
                or (b"_" in block and b"N_" in block)
                or has_lone_returns
                or not (is_allowed[data[0]] and is_allowed[data[starts]].all())
            ):
                return None
            count += len(starts) + 1
    return count


def enter_skipped(account: Account, count: int) -> None:
    """The lines that the user has said stand above the data."""
    if count:
        where = numbered("line", range(1, count + 1))
        account.enter(f"left out {where}, as --header-rows (header_rows=) says", routine=True)


def first_chunk(path: Path) -> TextChunk:
    with contextlib.closing(text_chunks(path)) as chunks:  # type: ignore[type-var]
        return next(chunks, TextChunk("", 1, 1.0))
