"""Runs solvers side by side, so that one pass over X serves them all."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from cgpu._base.types import Array
from cgpu._passes import Home
from cgpu._passes.dense.formulas import joined, on_device
from cgpu._passes.products import times
from cgpu._passes.ratios import ratio_products
from cgpu._passes.views.units import is_safe
from cgpu.nmf._data import Data

from .problem import FactorPair, Loss, PassRequest, Solver

_LEAST_SINGLE_TOL = 1e-6  # float32 cannot show that factors have settled more finely
_FEW_CELLS = 2**12  # of an X on which float32 would save nothing
_LANES = 8  # a scattered sparse product whose width is a multiple of this takes as little as half the time
_WIDEST_STACK, _WIDEST_ON_A_DEVICE = 64, 128  # in memory; a wider table leaves the cache, and a column costs no less
_STACK_BYTES = 2**29
_COPIES = 10  # of its factors that a solver holds, with its start and its share of the stack


class Sides:
    """X by rows and by columns, in the form in which many sweeps are quickest."""

    def __init__(self, data: Data, tol: float) -> None:
        self.data, self._tol, self._homes = data, tol, dict[np.dtype, tuple[Home, Home]]()

    @functools.cached_property
    def _first_form(self) -> Home:
        may_round = self._tol >= _LEAST_SINGLE_TOL and is_safe(self.data.squared_norms, np.dtype(np.float32))
        return self.data.X.in_single_precision() if may_round else self.data.X

    @property
    def dtype(self) -> np.dtype:
        """In which the sweeps begin."""
        return np.dtype(np.float64) if math.prod(self.data.X.shape) <= _FEW_CELLS else self._first_form.dtype

    def for_a_start(self) -> Data:
        return self.data.seen_as(self._first_form)

    def home(self, side: int, dtype: np.dtype) -> Home:
        """The one whose rows are that side, for factors of that dtype."""
        X = self._first_form if dtype == self.dtype else self.data.X
        if X.dtype not in self._homes:
            self._homes[X.dtype] = X.both_ways()
        return self._homes[X.dtype][side]

    def answers(self, loss: Loss, requests: list[PassRequest]) -> list[Array]:
        """One pass. All the requests are for one side, and in one dtype."""
        side, dtype = requests[0].side, requests[0].factors[0].dtype
        X, tables = self.home(side, dtype), [request.factors[1 - side] for request in requests]
        with_logs = any(request.with_logs for request in requests)
        ends = np.cumsum([table.shape[1] + with_logs for table in tables]).tolist()
        if loss == "kullback-leibler":
            pairs = [(request.factors[side], request.factors[1 - side]) for request in requests]
            stacked = ratio_products(X, pairs, with_logs=with_logs)
        else:
            is_scattered = getattr(X.matrix, "layout", "csr") != "csr" or (X.sparse and X.passes_are_costly)
            if is_scattered and X.host.name == "numba" and (lack := -ends[-1] % _LANES) and ends[-1] > 2:
                tables.append(np.zeros_like(tables[0], shape=(len(tables[0]), lack)))
            stacked = times(X, tables[0] if len(tables) == 1 else joined(tables, axis=1), check=False)
        return [stacked[:, left:right] for left, right in itertools.pairwise([0, *ends])]

    def most_at_once(self, loss: Loss, k: int) -> int:
        """How many solvers should share their passes."""
        X = self.data.X
        most = _STACK_BYTES // (_COPIES * sum(X.shape) * k * self.dtype.itemsize)
        if X.passes_are_costly:
            return max(1, most)
        if loss == "kullback-leibler":  # each has ratios of its own, so only the reading of X is shared
            return 1
        widest = _WIDEST_ON_A_DEVICE if on_device(self.data.squared_norms) else _WIDEST_STACK
        return max(1, min(most, widest // k))


def side_by_side(
    sides: Sides, loss: Loss, solvers: Iterable[Solver], at_once: int = 1
) -> Iterator[tuple[int, FactorPair]]:
    """The number and the result of each solver, as it ends. Another then takes its place."""
    waiting, running = enumerate(solvers), dict[int, tuple[Solver, PassRequest]]()
    while True:
        for number, solver in itertools.islice(waiting, at_once - len(running)):
            running[number] = solver, next(solver)
        if not running:
            return
        # Those whose turn it is not wait for one pass, and are in step from then on.
        kinds = {number: (request.side, request.factors[0].dtype) for number, (_, request) in running.items()}
        served = [number for number, kind in kinds.items() if kind == kinds[min(kinds)]]
        for number, answer in zip(served, sides.answers(loss, [running[each][1] for each in served]), strict=True):
            solver = running.pop(number)[0]
            try:
                running[number] = solver, solver.send(answer)
            except StopIteration as end:
                yield number, end.value
