"""What all views share: their parts are made from those of another home, and their results live there."""

from __future__ import annotations

from collections.abc import Callable

from cgpu._base.types import Array, HomeArray
from cgpu._passes.home import Home


class View(Home):
    """A subclass supplies `traverse`, `T` and `divided_by`."""

    def __init__(self, base: Home) -> None:
        super().__init__(base.matrix, base.setting)
        self.base, self.resources, self.workspace_bytes = base, base.resources, base.workspace_bytes
        self.has_whole_rows, self.passes_are_costly = base.has_whole_rows, base.passes_are_costly

    @property
    def is_quick_to_read(self) -> bool:
        return self.base.is_quick_to_read

    def hold(self, array: HomeArray) -> HomeArray:
        return self.base.hold(array)

    def pin(self, array: HomeArray) -> HomeArray:
        return self.base.pin(array)

    def collect(self, array: HomeArray) -> Array:
        return self.base.collect(array)

    def in_every_process(self, function: Callable[[], None]) -> None:
        self.base.in_every_process(function)
