"""The one account of a file: whatever it holds that is not in the matrix, and whatever was guessed.

A reader says what the file has and what it took, and the account names the rest. So an array, a field or a line
that no reader has thought of is still named.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from cgpu._base.notes import LOGGER
from cgpu._base.text import excerpt, printable

Line = TypeVar("Line")

BLANK, COMMENT = "blank", "a comment"
"""Roles of lines that hold no data."""

_MOST_LISTED = 50


def listed(items: Sequence[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more} more, up to {items[-1]}" if more > 0 else "")


def numbered(noun: str, numbers: Iterable[int]) -> str:
    """Ascending numbers in words, such as "line 3" or "lines 1 to 4, 9"."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    is_one = len(runs) == 1 and runs[0][0] == runs[0][1]
    spelt = [str(first) if first == last else f"{first} to {last}" for first, last in runs]
    return f"{noun}{'' if is_one else 's'} {listed(spelt)}"


def _is_numeric(value: Any) -> bool:
    try:
        return np.asarray(value, float).size > 0
    except (ValueError, TypeError):
        return False


def _spelt(value: Any) -> str:
    members = np.ravel(np.asarray(value, object))[:8].tolist()
    return excerpt(
        " ".join(each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in members)
    )


class Account:
    """Sentences, each entered once however often the file is read.

    They are logged as warnings, apart from routine ones: what a format sets aside by definition, and what the user
    asked for. Of those with one topic, such as the comments of each chunk, only the first is a warning.
    """

    def __init__(self) -> None:
        self._notes: dict[str, None] = {}
        self._topics: set[str] = set()

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._notes)

    def enter(self, text: str, routine: bool = False, topic: str | None = None) -> None:
        if (text := printable(text)) in self._notes:
            return
        self._notes[text] = None
        LOGGER.log(logging.INFO if routine or topic in self._topics else logging.WARNING, text)
        self._topics.add(topic or text)

    def take_lines(
        self,
        lines: Iterable[tuple[int, Line]],
        role_of: Callable[[Line], str | None],
        routine: Collection[str] = (),
    ) -> list[tuple[int, Line]]:
        """The numbered lines that have no other role than data. The rest are entered under their roles."""
        roles: dict[str | None, list[tuple[int, Line]]] = {}
        for number, line in lines:
            roles.setdefault(role_of(line), []).append((number, line))
        for role, members in roles.items():
            if role is not None:
                where = numbered("line", (number for number, _ in members))
                self.enter(f"left out {where}: {role}", role in routine, topic=role)
        return roles.get(None, [])

    def take_uncommented(self, lines: Iterable[tuple[int, str]], mark: str) -> list[tuple[int, str]]:
        """`take_lines`, for a format that defines comments as running from that mark to the end of the line."""

        def role_of(line: str) -> str | None:
            return None if line.partition(mark)[0].strip() else COMMENT if line.strip() else BLANK

        # Writers put out a bare mark where they have no comment.
        kept = self.take_lines((each for each in lines if each[1] != mark), role_of, routine=(BLANK, COMMENT))
        if remarked := [number for number, line in kept if mark in line]:
            self.enter(f"left out the comment at the end of {numbered('line', remarked)}", routine=True)
        return kept

    def take_members(self, members: Mapping[str, str], taken: Collection[str], routine: bool = False) -> None:
        """Enter the arrays or sheets that were not taken, each with a few words on what it is."""
        if rest := [f"{name} ({kind})" for name, kind in members.items() if name not in taken]:
            self.enter(f"left out {listed(rest)}", routine)

    def take_fields(
        self, owner: str, fields: Mapping[str, Any], applied: Collection[str], routine: bool = False
    ) -> None:
        """Enter the fields that were not applied. One that holds numbers may be a calibration, and is not routine."""
        rest = {name: value for name, value in fields.items() if name not in applied}
        for is_numeric, verb in ((True, "did not apply"), (False, "left out")):
            chosen = [f"{name} = {_spelt(value)}" for name, value in rest.items() if _is_numeric(value) == is_numeric]
            if chosen:
                self.enter(f"{verb} these fields of {owner}: {listed(chosen)}", routine or not is_numeric)


def described(shape: Sequence[int], kind: Any = "") -> str:
    """A few words on an array, for `Account.take_members`."""
    return " ".join(filter(None, [" x ".join(map(str, shape)) or "a single", str(kind)]))
