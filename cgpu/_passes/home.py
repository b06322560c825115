"""What a home must provide, and what a pass consists of."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from cgpu._base.chunked import Chunked
from cgpu._base.faults import Location, MalformedSparse, explain_failure
from cgpu._base.matrix import Dense, Matrix, on_host, scaled, to_host
from cgpu._base.progress import Progress
from cgpu._base.types import Array, HomeArray
from cgpu._inputs import as_matrix
from cgpu._operators.products import checked_product
from cgpu.backends import Execution, backend_for, host_backend
from cgpu.backends._costs import Operand, avoidable_cost
from cgpu.backends._protocol import Backend, HostBackend

from .dense.formulas import cast
from .monitor import Monitor

Result = TypeVar("Result")


@dataclass(frozen=True)
class Setting:
    """How the parts of one matrix are to be worked on."""

    execution: Execution
    where: Location
    unit: float = 1.0
    """A power of two, by which passes see the entries divided."""
    results_on_host: bool = False
    """X is on a device only for the length of the call."""
    guessed_cost: float = 0.0
    monitor: Monitor | None = None
    """There is one while an algorithm runs."""


class Uploads:
    """The device's copies of host arrays during one pass, so that what every part needs goes up once."""

    def __init__(self) -> None:
        self._earlier: dict[int, tuple[Array, Array]] = {}
        self._used: dict[int, tuple[Array, Array]] = {}

    def copy_of(self, array: Array, upload: Callable[[Array], Array]) -> Array:
        if id(array) not in self._used:  # the array is held too, so that no other can take its id
            self._used[id(array)] = self._earlier.get(id(array)) or (array, upload(array))
        return self._used[id(array)][1]

    def drop_unused(self) -> None:
        """Keep only what was asked for since the last call."""
        self._earlier, self._used = self._used, {}


@dataclass(frozen=True)
class Part:
    """A rectangle of X in one memory, from its row `top` and its column `left` on."""

    matrix: Matrix
    top: int
    left: int
    backend: Backend
    where: Location
    uploads: Uploads | None = None

    def put(self, array: Array) -> Array:
        """An array in the memory that this part is in."""
        if on_host(self.matrix):
            return to_host(array)
        return self.uploads.copy_of(array, self.backend.xp.asarray) if self.uploads else self.backend.xp.asarray(array)

    def product(self, function: Callable[[Matrix], Array], axis: int, height: int, check: bool = True) -> Array:
        """A linear map along an axis, with a row for each place on the other axis."""
        result = checked_product(self.backend, function, self.matrix, axis, height, check, self.where)
        return result if axis else result.T

    def unchecked(self, function: Callable[[Matrix], Array], shape: tuple[int, ...], dtype: Any) -> Array:
        """A function of the matrix that is zero if that has no entries. Its result may not be finite."""
        if self.matrix.values.size:
            with contextlib.suppress(MalformedSparse):
                return function(self.matrix)
            explain_failure(self.matrix, self.where)
        return self.backend.xp.zeros(shape, dtype)

    def checked(self, entries: Array) -> Array:
        """Some of this part's entries, unless one is not finite."""
        if not self.backend.all_finite(entries):
            explain_failure(self.matrix, self.where)
        return entries


Place: TypeAlias = Literal["lazy", "home", "memory", "host"]
"""Where a result is to be: left as the home computes it, for one use; held in the home, for many; as one array in
the memory that X's results go to; or as one array on the host."""


class Rows(NamedTuple):
    """Describes a result that has a row of `width` numbers for each place on one axis of X."""

    axis: int
    width: int
    dtype: np.dtype
    place: Place = "lazy"


def add(*results: Any) -> Any:
    return sum(results[1:], results[0])


@dataclass(frozen=True)
class Pass:
    step: Callable[..., Any]
    """It takes a `Part`, and that part's rows of each array that is passed along. Dask may pickle it."""
    output: Rows | None = None
    """If it is given, the parts' results add up along the other axis. Otherwise they must be small."""
    combine: Callable[..., Any] = add
    """Joins such small results, in the order of their parts."""
    needs: Literal["sums", "cells", "rows"] = "sums"
    """What its parts must be: any terms that add up to X, rectangles that do not overlap, or whole rows."""
    vectors: int = 1
    """By how many it multiplies X, or would at the same cost, if that is more than its `output` tells."""

    def on(
        self, matrix: Matrix, top: int, left: int, setting: Setting, operands: Sequence[Array],
        uploads: Uploads | None = None,
    ) -> Any:  # fmt: skip
        backend = backend_for(setting.execution, matrix)
        with backend.running(matrix):
            matrix = matrix if setting.unit == 1 else scaled(matrix, 1 / setting.unit)
            part = Part(matrix, top, left, backend, setting.where.shifted(top, left), uploads)
            return self.step(part, *map(part.put, operands))


class Home:
    """Where X lives. A subclass names the kinds of matrix that it houses, and supplies `traverse`.

    Work is done inside `with home:`, which selects X's device and then frees what the passes held.
    """

    _by_kind: ClassVar[dict[type, type[Home]]] = {}

    has_whole_rows = True
    """Whether a pass that needs whole rows costs no more than any other."""
    passes_are_costly = True
    """Whether a pass costs far more than its arithmetic."""
    workspace_bytes = math.inf
    """The most that a pass can hold beside its part of X, if the home knows."""

    def __init_subclass__(cls, houses: tuple[type, ...] = ()) -> None:
        Home._by_kind.update(dict.fromkeys(houses, cls))

    def __init__(self, matrix: Any, setting: Setting) -> None:
        self.matrix, self.setting = matrix, setting
        self.shape: tuple[int, int] = matrix.shape
        self.dtype: np.dtype = matrix.dtype
        self.sparse: bool = matrix.sparse
        self.name = setting.where.name
        self._open = contextlib.ExitStack()

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        """Give each part to the pass, and combine what it returns."""
        raise NotImplementedError

    def run(self, work: Pass, by_rows: Sequence[HomeArray] = (), by_columns: Sequence[HomeArray] = ()) -> Any:
        """One pass. The arrays have a row for each row, or column, of X, and may be results of other passes."""
        if self.setting.execution.is_small_job:
            self.spend(
                avoidable_cost(Operand.of(self.matrix), max(work.vectors, work.output.width if work.output else 0))
            )
        result = self.traverse(work, by_rows, by_columns)
        return self.placed(result, work.output.place) if work.output else result

    def run_algorithm(self, algorithm: Callable[[Home], Result], *, many_passes: bool = True) -> Result:
        """Make X ready, on the GPU if that is to compute, and give it to the algorithm."""
        return algorithm(self)

    def spend(self, cost: float) -> None:
        """Count work that numba would have saved against the budget of a small fit."""
        if self.setting.monitor:
            self.setting.monitor.spend(cost)

    def report(self, step: int, name: str, objective: float, fraction: float = 0.0) -> None:
        """Tell the progress bar how far a solver has come."""
        if self.setting.monitor:
            self.setting.monitor.progress.step(step, name, objective, fraction)

    @contextlib.contextmanager
    def progress(self) -> Iterator[Progress]:
        """The bar of the algorithm that is running, or else one for the length of the block."""
        if self.setting.monitor:
            yield self.setting.monitor.progress
            return
        with Progress("", self.setting.execution.progress) as progress:
            yield progress

    def placed(self, array: HomeArray, place: Place) -> HomeArray:
        if place in ("lazy", "home"):
            return array if place == "lazy" else self.hold(array)
        if place == "memory":
            return self.collect(array)
        return array if isinstance(array, np.ndarray) else to_host(self.collect(array))

    def hold(self, array: HomeArray) -> HomeArray:
        """A result of a pass, or an array with a row for each of X's, ready for repeated use."""
        return self.collect(array)

    def pin(self, array: HomeArray) -> HomeArray:
        """A cheap result of a pass, such that each use of it sees the same rounding errors."""
        return array

    def collect(self, array: HomeArray) -> Array:
        """The result as one array, in the memory where the user gets results."""
        return to_host(array)

    @property
    def host(self) -> HostBackend:
        return host_backend(self.setting.execution)

    def every_nth_row(self, step: int) -> Home | None:
        """A sample of the rows, if taking one costs no pass."""
        return None

    def for_many_passes(self) -> Home:
        """X in the form in which passes over whole rows are quickest. That may be a copy."""
        return self

    def both_ways(self) -> tuple[Home, Home]:
        """X and its transpose, each ready for many passes over its rows. That may take a copy."""
        return self, self.T

    def in_single_precision(self) -> Home:
        """A float32 copy of X, where that is at hand and pays; else X."""
        return self

    @functools.cached_property
    def T(self) -> Self:
        return self._sibling(self.matrix.T, replace(self.setting, where=self.setting.where.T))

    def divided_by(self, unit: float) -> Home:
        """X over a power of two."""
        return self._sibling(self.matrix, replace(self.setting, unit=self.setting.unit * unit))

    def with_setting(self, setting: Setting) -> Self:
        return self._sibling(self.matrix, setting)

    def on_exit(self, callback: Callable[[], object]) -> None:
        self._open.callback(callback)

    def _sibling(self, matrix: Any, setting: Setting) -> Self:
        sibling = type(self)(matrix, setting)
        sibling._open = self._open
        return sibling

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._open.__exit__(*failure)


def new_home(matrix: Matrix | Chunked, setting: Setting) -> Home:
    return Home._by_kind[type(matrix)](matrix, setting)


def derived(X: Home, array: Any, name: str | None = None) -> Home:
    """The home of another array of X's problem. If that is on the host, so is the work on it."""
    matrix, execution = as_matrix(array).matrix, X.setting.execution
    if not isinstance(matrix, Chunked):
        execution = execution.for_host_arrays() if on_host(matrix) else execution._replace(backend="cuda")
    return new_home(matrix, Setting(execution, Location(name or X.name), monitor=X.setting.monitor))


def on_numpy(X: Home, array: np.ndarray) -> Home:
    """The home of an array of X's problem that is too small for any kernel."""
    execution = X.setting.execution._replace(backend="numpy")
    return new_home(Dense(array), Setting(execution, Location(X.name)))


def as_result(X: Home, array: HomeArray) -> Array:
    """An array as the user gets it: in X's dtype, and in the memory that results go to."""
    return X.placed(cast(array, X.dtype), "host" if X.setting.results_on_host else "memory")
