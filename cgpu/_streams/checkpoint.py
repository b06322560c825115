"""How far the sketch of a file has come, and the file that lets it resume from there."""

from __future__ import annotations

import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cgpu._base.types import BackendName

from .accumulator import Accumulator
from .record import load_record, save_record

_REVISIONS = {"cut": "by chunks", "reading": 4}  # older checkpoints lack them
_LEAST_INTERVAL = 0.5  # seconds
_WORK_PER_SAVE = 20  # in a long run, saving takes about one part in this many of the time


def rows_file_of(checkpoint: Path) -> Path:
    """Holds finished rows of the result, where the sketch produces them one block after another."""
    return checkpoint.with_name(checkpoint.name + ".rows")


@dataclass
class Position:
    parts: int = 0
    """How many have been taken in."""
    rows: int = 0
    columns: int = 0
    """The extent of those parts."""
    spooled_bytes: int = 0
    spool_crc: int = 0


class Checkpoint:
    """Refuses to resume unless the input and the settings are those that it was saved with."""

    def __init__(self, path: Path, identity: str, settings: dict[str, Any]) -> None:
        self.path = path
        self._job: dict[str, Any] = {"input": identity, "settings": settings, **_REVISIONS}
        self.rows_file = rows_file_of(path)
        self._began = self._due = time.monotonic()

    def restore(self, seed: int | None, backend: BackendName | None) -> tuple[Accumulator, Position] | None:
        if not self.path.exists():
            return None
        header, sums = load_record(self.path)
        if "job" not in header:
            raise ValueError(f"{self.path} is a saved accumulator, not a checkpoint; choose another name")
        if header["job"]["input"] != self._job["input"]:
            raise ValueError(f"the input has changed since {self.path} was saved; remove the checkpoint to start again")
        saved = {"nonzeros": 1, **header["job"]["settings"], "seed": header["operator"]["seed"]}
        for name, value in {**self._job["settings"], "seed": saved["seed"] if seed is None else seed}.items():
            if saved.get(name) != value:
                raise ValueError(
                    f"{self.path} was saved with {name} = {saved.get(name)}, not {value}; "
                    "repeat the first command, or remove the checkpoint to start again"
                )
        for name in _REVISIONS:
            del self._job[name]
        self._job |= {name: header["job"][name] for name in _REVISIONS if name in header["job"]}
        return Accumulator._from_record(header, sums, backend), Position(**header["job"]["position"])

    @property
    def has_former_cut(self) -> bool:
        """Whether it counts parts that were runs of an array's lines, whatever the array's chunks."""
        return "cut" not in self._job

    @property
    def former_reading(self) -> int | None:
        """The revision of the readers that it dates from, unless that is today's."""
        reading = self._job.get("reading", 1)
        return None if reading == _REVISIONS["reading"] else reading

    def start_again(self) -> None:
        self._job |= _REVISIONS

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, accumulator: Accumulator, position: Position) -> None:
        start = time.monotonic()
        header = {**accumulator._header(), "job": {**self._job, "position": asdict(position)}}
        save_record(self.path, header, accumulator._sums)
        now = time.monotonic()
        # Early on, slow saves come more often, so that even a short run keeps about half of its work.
        interval = max(_LEAST_INTERVAL, min(_WORK_PER_SAVE * (now - start), now - self._began))
        self._due = now + interval if position.parts else now

    def remove(self, with_rows: bool) -> None:
        self.path.unlink(missing_ok=True)  # first, since it is useless without the rows
        if with_rows:
            self.rows_file.unlink(missing_ok=True)
