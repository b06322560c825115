"""What a home must provide, and what a pass consists of."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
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
from cgpu.backends._protocol import Backend

from .dense.formulas import cast
from .spill import Spill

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
    progress: Progress | None = None
    """The bar of the algorithm that is running."""


class Uploads:
    """The device's copies of host arrays during one pass, so that what every part needs goes up once."""

    def __init__(self, spill: Spill | None = None) -> None:
        self.spill = spill
        """It looks after what the parts keep from pass to pass, if the device may lack room for that."""
        self._earlier: dict[int, tuple[Array, Array]] = {}
        self._used: dict[int, tuple[Array, Array]] = {}

    def copy_of(self, array: Array, upload: Callable[[Array], Array]) -> Array:
        if id(array) not in self._used:  # the array is held too, so that no other can take its id
            self._used[id(array)] = self._earlier.get(id(array)) or (array, upload(array))
        return self._used[id(array)][1]

    def drop_unused(self) -> None:
        """Keep only what was asked for since the last call."""
        self._earlier, self._used = self._used, {}
        if self.spill:
            self.spill.after_part()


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
    is_pinned: bool = False
    """Whether it is one of a solver's repeated passes over whole rows. On a cluster each part then stays on one worker.
    Small results may be combined in any order, and an `output` comes to the caller."""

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
        self.resources = contextlib.ExitStack()
        """What is to be freed when the work ends. All forms of one X share it."""

    @property
    def is_quick_to_read(self) -> bool:
        """Whether all of X is in memory: here, on workers, or in the system's cache of a temporary file."""
        return not self.passes_are_costly

    def traverse(self, work: Pass, by_rows: Sequence[HomeArray], by_columns: Sequence[HomeArray]) -> Any:
        """Give each part to the pass, and combine what it returns."""
        raise NotImplementedError

    def run(self, work: Pass, by_rows: Sequence[HomeArray] = (), by_columns: Sequence[HomeArray] = ()) -> Any:
        """One pass. The arrays have a row for each row, or column, of X, and may be results of other passes."""
        result = self.traverse(work, by_rows, by_columns)
        return self.placed(result, work.output.place) if work.output else result

    def fold(self, step: Callable[..., Result], value: Result, by_rows: Sequence[HomeArray] = ()) -> Result:
        """One pass over whole rows, a part at a time. `step(part, value, *rows)` gives the value for the next part."""
        values = [value]

        def carry(part: Part, *operands: Array) -> int:
            values[0] = step(part, values[0], *operands)
            return 0

        self.run(Pass(carry, needs="rows"), by_rows)
        return values[0]

    def run_algorithm(self, algorithm: Callable[[Home], Result], *, many_passes: bool = True) -> Result:
        """Make X ready, on the GPU if that is to compute, and give it to the algorithm."""
        return algorithm(self)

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

    def in_every_process(self, function: Callable[[], None]) -> None:
        """Call the function wherever passes run."""
        function()

    def for_many_passes(self, *, single: bool = False, both_ways: bool = False) -> Home:
        """X in the form in which many passes over its rows are quickest.

        That is a copy only where X is small, or on a GPU, or has loose entries. The copy may be rounded to float32 if
        `single` is set, and may keep its transpose for passes that go `both_ways`.
        """
        return self

    @functools.cached_property
    def T(self) -> Self:
        return self.sibling(self.matrix.T, replace(self.setting, where=self.setting.where.T))

    def divided_by(self, unit: float) -> Home:
        """X over a power of two."""
        return self.sibling(self.matrix, replace(self.setting, unit=self.setting.unit * unit))

    def sibling(self, matrix: Any, setting: Setting) -> Self:
        """The same kind of home for another form of X."""
        sibling = type(self)(matrix, setting)
        sibling.resources = self.resources
        return sibling

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self.resources.__exit__(*failure)


def new_home(matrix: Matrix | Chunked, setting: Setting) -> Home:
    return Home._by_kind[type(matrix)](matrix, setting)


def derived(X: Home, array: Any, name: str | None = None) -> Home:
    """The home of another array of X's problem. If that is on the host, so is the work on it."""
    matrix, execution = as_matrix(array).matrix, X.setting.execution
    if not isinstance(matrix, Chunked):
        execution = execution.for_host_arrays() if on_host(matrix) else execution._replace(backend="cuda")
    return new_home(matrix, Setting(execution, Location(name or X.name), progress=X.setting.progress))


def backend_of(X: Home, array: Array) -> Backend:
    """The backend for work between X's passes, on an array that is in either memory."""
    execution = X.setting.execution
    if isinstance(array, np.ndarray):
        return host_backend(execution)
    return backend_for(execution._replace(backend="cuda"), Dense(array))


def has_cpu_kernels(X: Home) -> bool:
    """Whether compiled kernels on a CPU read X, as far as is known here. A Dask worker may choose otherwise."""
    return X.setting.execution.backend in ("numba", None)


def between_passes(X: Home) -> contextlib.AbstractContextManager[None]:
    """The context for a loop in which small LAPACK calls alternate with passes over X."""
    return host_backend(X.setting.execution).between_passes()


def report(X: Home, step: int, name: str, objective: float, fraction: float = 0.0) -> None:
    """Tell the progress bar how far an algorithm has come."""
    if X.setting.progress:
        X.setting.progress.step(step, name, objective, fraction)


def on_numpy(X: Home, array: np.ndarray) -> Home:
    """The home of an array of X's problem that is too small for any kernel."""
    execution = X.setting.execution._replace(backend="numpy")
    return new_home(Dense(array), Setting(execution, Location(X.name)))


def as_result(X: Home, array: HomeArray) -> Array:
    """An array as the user gets it: in X's dtype, and in the memory that results go to."""
    return X.placed(cast(array, X.dtype), "host" if X.setting.results_on_host else "memory")
