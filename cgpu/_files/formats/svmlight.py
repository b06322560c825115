"""svmlight and LIBSVM text. The quick parser or else scikit-learn parses it; the rest gets a closer reading."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from cgpu._base.arguments import LARGEST_SIZE
from cgpu._base.text import excerpt
from cgpu._files.account import Account
from cgpu._files.ahead import parsed_ahead
from cgpu._files.source import FileError, Options, Source, UnreadPiece
from cgpu._files.streams import TextChunk, enter_skipped, first_chunk, text_chunks

_PAIR = r"\d++:[-+\d.eE]++"
# A date has no such label, and a time of day is followed by plain numbers.
SAMPLE = re.compile(
    rf"^[ \t]*(?:(?:[-+]?[\d.]++(?:[eE][-+]?\d+)?,?)(?:(?<=,)[-+]?[\d.]++,?)*+)?[ \t]+(?:qid:\d+[ \t]+)?"
    rf"{_PAIR}(?:[ \t]++\d++:|[ \t]*+(?:#|$))",
    re.MULTILINE,
)
_DECLARED_BASE = re.compile(r"^# Column indices are (zero|one)-based", re.MULTILINE)

_ZERO_INDEX = re.compile(r"\s0+:")
_REMARK = re.compile(r"#.*")
# A number that stands alone or before a pair; one word and then only pairs; or two pairs, wherever they are.
_NO_TITLE = re.compile(
    r"\s*[-+.]?\d[-+\d.,eE]*(\s+\S*:|\s*(#|$))"
    r"|\s*[^#\s]*+(\s++[^#\s:]++:[^#\s:]++)++\s*(#|$)"
    r"|[^#]*\d:[-+.]*\d\S*\s+\d+:[-+.]*\d"
)


def _parse_line(number: int, line: str, limits: range) -> tuple[tuple[float, ...], dict[int, float]]:
    tokens = line.split()
    token = "" if ":" in tokens[0] else tokens.pop(0)
    entries: dict[int, float] = {}
    try:
        labels = tuple(map(float, token.split(","))) if token else ()
        for token in tokens:
            name, value = token.split(":")
            if name == "qid":
                continue
            if int(name) in entries:
                raise FileError(f"line {number} gives index {name} twice; keep one of them")
            if int(name) not in limits:
                raise FileError(
                    f"line {number}: index {name} is outside {limits.start} to {limits.stop - 1}; "
                    "mend it, or change --index-base (index_base=) or --width (width=)"
                )
            entries[int(name)] = float(value)
    except FileError:
        raise
    except ValueError:
        raise FileError(
            f"line {number}: {excerpt(token)} is not a numeric label or an index:value pair; "
            "mend it, skip a title with --header-rows (header_rows=), or fetch the file again if it is cut off"
        ) from None
    return labels, entries


def _parse(chunk: TextChunk, limits: range) -> tuple[Any, Any, Any, list[Any]]:
    """Values, indices as written, pointers and labels."""
    from sklearn.datasets import load_svmlight_file

    try:
        X, labels = load_svmlight_file(io.BytesIO(chunk.text.encode()), zero_based=True, multilabel=True)
        if not X.nnz or (int(X.indices.min()) in limits and int(X.indices.max()) in limits):
            return X.data, X.indices, X.indptr, labels
    except (ValueError, OverflowError):
        pass
    lines = ((number, line.partition("#")[0]) for number, line in chunk.numbered())
    rows = [_parse_line(number, line, limits) for number, line in lines if line.strip()]
    entries = [entry for _, row in rows for entry in sorted(row.items())]
    values, indices = np.array([v for _, v in entries], float), np.array([j for j, _ in entries], np.int64)
    return values, indices, np.cumsum([0, *(len(row) for _, row in rows)]), [labels for labels, _ in rows]


def _parse_quickly(limits: range, parsers: ModuleType, chunk: TextChunk) -> tuple[Any, ...] | None:
    if (parsed := parsers.samples(chunk.data, chunk.line_count)) is None:
        return None
    indices = parsed[1]
    return parsed if not len(indices) or (int(indices.min()) in limits and int(indices.max()) in limits) else None


def _has_index_zero(chunk: TextChunk) -> bool:
    """The search is slow, so it is made only if some word begins with "0:" or "00"."""
    data = chunk.data
    after = data[np.flatnonzero((data[:-2] <= ord(" ")) & (data[1:-1] == ord("0"))) + 2]
    may_have = not chunk.text.isascii() or chunk.text.startswith(("0:", "00")) or np.isin(after, list(b":0")).any()
    return bool(may_have and _ZERO_INDEX.search(" " + _REMARK.sub("", chunk.text)))


def _count_title_lines(path: Path, account: Account) -> int:
    lines = first_chunk(path).lines()
    count = next((k for k, line in enumerate(lines) if SAMPLE.match(line) or _NO_TITLE.match(line)), 0)
    for number, line in account.take_uncommented(enumerate(lines[:count], 1), "#"):
        account.enter(f"took line {number} as a title: {excerpt(line)}")
    return count


def _enter_all_but_samples(chunk: TextChunk, samples: int, account: Account) -> None:
    if "#" in chunk.text or samples != chunk.text.count("\n") + 1:
        account.take_uncommented(chunk.numbered(), "#")
    if "qid" in chunk.text and "qid" in _REMARK.sub("", chunk.text):
        account.enter("left out the query ids (qid), which group the samples for ranking")


def read_svmlight(path: Path, options: Options, account: Account) -> Source:
    enter_skipped(account, options.header_rows or 0)
    skip = _count_title_lines(path, account) if options.header_rows is None else options.header_rows
    base, start = options.index_base, first_chunk(path).text
    if base is None and (declared := _DECLARED_BASE.search(start[:1000])):  # as scikit-learn writes it
        base = int(declared[1] == "one")
    samples = [line.split(maxsplit=1)[0] for line in _REMARK.sub("", start).split("\n")[skip:] if line.strip()]
    if samples and all(":" in first for first in samples):
        account.enter(
            "no line starts with a plain label, so each first pair was taken as index:value; if it is label:weight, "
            "remove the weights"
        )
    if base is None:
        base = 0 if any(map(_has_index_zero, text_chunks(path, skip))) else 1
        if base:
            account.enter(
                "no index 0 appears, so indices were taken to count from 1; --index-base (index_base=) overrides that"
            )
    if options.width is None:
        account.enter("the largest index was taken as the width; --width (width=) makes several files agree")
    limits = range(base, base + (LARGEST_SIZE if options.width is None else options.width))

    def read(chunk: TextChunk, parsed: tuple[Any, ...] | None) -> Any:
        values, indices, pointers, labels = parsed or _parse(chunk, limits)
        if not parsed:
            _enter_all_but_samples(chunk, len(labels), account)
        if source.labels is not None:
            source.labels += list(zip(parsed[3].tolist(), strict=True)) if parsed else labels
        width = options.width or (int(indices.max()) + 1 - base if len(indices) else 0)
        index = np.int32 if width < 2**31 else np.int64
        return sp.csr_array(
            (values, (indices - base).astype(index, copy=False), pointers.astype(index)), shape=(len(labels), width)
        )

    def parts() -> Iterator[UnreadPiece]:
        empty = True
        for chunk, parsed in parsed_ahead(partial(text_chunks, path, skip), account, partial(_parse_quickly, limits)):
            if parsed or _REMARK.sub("", chunk.text).strip():
                empty = False
                yield UnreadPiece(partial(read, chunk, parsed), chunk.done)
            else:
                _enter_all_but_samples(chunk, 0, account)
        if empty:
            raise FileError("holds no samples; check that it was saved completely")

    source = Source((None, options.width), "rows", parts, sparse=True, is_text=True)
    return source
