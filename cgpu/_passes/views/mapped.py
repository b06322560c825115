"""X with a function applied to its stored values, a part at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cgpu._base.types import Array, HomeArray
from cgpu._passes.home import Home, Part, Pass

from .view import View


class _Mapped(View):
    def __init__(self, X: Home, function: Callable[[Array], Array]) -> None:
        super().__init__(X)
        self._function = function

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        function = self._function  # the step may be pickled, and so must not refer to this home

        def step(part: Part, *operands: Array) -> Any:
            return work.step(replace(part, matrix=replace(part.matrix, values=function(part.matrix.values))), *operands)

        return self.base.traverse(replace(work, step=step), by_rows, by_columns)

    def divided_by(self, unit: float) -> Home:
        return _Mapped(self.base.divided_by(unit), self._function)

    @functools.cached_property
    def T(self) -> _Mapped:
        return _Mapped(self.base.T, self._function)


def mapped(X: Home, function: Callable[[Array], Array]) -> Home:
    """The function must commute with scaling. An X in memory is mapped once, in a copy of its values."""
    if X.passes_are_costly:
        return _Mapped(X, function)
    return X.sibling(X.run(Pass(lambda part: replace(part.matrix, values=function(part.matrix.values)))), X.setting)
