"""Where the values of a NetCDF 3 file end, by its header. No library tells, and netCDF4 reads zeros past a cut."""

from __future__ import annotations

import math
from typing import Any

_TYPE_BYTES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], 1))


def _padded(size: int) -> int:
    return size + -size % 4


class _HeaderReader:
    def __init__(self, stream: Any) -> None:
        self._stream, self._version = stream, stream.read(4)[3]

    def integer(self, size: int) -> int:
        if len(content := self._stream.read(size)) < size:
            raise EOFError("its header ends too soon")
        return int.from_bytes(content, "big", signed=size == 8)

    def count(self) -> int:
        return self.integer(8 if self._version == 5 else 4)

    def offset(self) -> int:
        return self.integer(4 if self._version == 1 else 8)

    def skip(self, item_bytes: int = 1) -> None:
        """A name, or the values of an attribute."""
        if not 0 <= (size := self.count() * item_bytes) < 2**31:
            raise ValueError("its header has a name or an attribute of an impossible length")
        self._stream.seek(_padded(size), 1)

    def members(self) -> range:
        """The members of a list in the header, which starts with a tag."""
        self.integer(4)
        return range(self.count())

    def skip_attributes(self) -> None:
        for _ in self.members():
            self.skip()
            self.skip(_TYPE_BYTES[self.integer(4)])


def end_of_values(stream: Any) -> int | None:
    """The offset after the last value, or None if the header leaves the number of records to the file's length."""
    header, lengths = _HeaderReader(stream), []
    if (records := header.count()) in (-1, 2**32 - 1):
        return None
    for _ in header.members():
        header.skip()
        lengths.append(header.count())
    header.skip_attributes()
    fixed, recorded = list[tuple[int, int]](), list[tuple[int, int]]()
    for _ in header.members():
        header.skip()
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        size = _TYPE_BYTES[header.integer(4)] * math.prod(filter(None, shape))
        header.count()
        (recorded if 0 in shape else fixed).append((header.offset(), size))
    # A lone record variable is not padded.
    stride = recorded[0][1] if len(recorded) == 1 else sum(_padded(size) for _, size in recorded)
    last_records = [(start + (records - 1) * stride, size) for start, size in recorded if records]
    return max([stream.tell(), *(start + size for start, size in fixed + last_records)])
