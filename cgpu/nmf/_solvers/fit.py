"""One NMF in progress. The components are here, and each sample's weights stay with its part of X.

An iteration is one pass. Each part updates its weights, and adds to the sums from which the components are updated.
Several fits can share a pass.
"""

from __future__ import annotations

import abc
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cgpu._base.matrix import to_host
from cgpu._base.types import Array
from cgpu._passes import Part, Pass, Rows, backend_of
from cgpu._passes.dense.blocks import column_dots, downloaded, like, sums_of_columns, times_small
from cgpu._passes.dense.formulas import cast, evaluated, joined, row_major
from cgpu._passes.iteration import Figure, Solver, Status

from .each_sample import losses_of
from .loss import Factor, Loss, PassSums, Update
from .momentum import Momentum
from .problem import ColumnSums, NMFProblem
from .samples import Block, Samples, emphasis_for
from .stopping import WINDOW, MovementRule, largest_angle, movement

_KEYS = itertools.count()
_CAUTION = 0.07
_STACK_BYTES, _COPIES = 2**29, 8  # for all fits that share a pass; of its factors that one of them holds
_SINGLE_PRECISION_LOSS = 1e-4  # of the data's own size; float32 holds two digits of it


class _Version(NamedTuple):
    """Names the weights of a fit after an iteration."""

    key: int
    iteration: int


class _Instruction(NamedTuple):
    key: int
    iteration: int
    source: _Version
    mixing: Factor | None
    """Matrices by which the source's weights are multiplied first."""
    has_start: bool
    """Whether weights to start from come with the pass."""
    keeps_zeros: bool
    ends_window: bool
    update: Update


class _Kept(NamedTuple):
    iteration: int
    weights: Factor
    at_last_window: Array


class _Reply(NamedTuple):
    sums: PassSums
    measures: Array | float
    """If the iteration is watched: the rows of `movement`, and then the weights' `ColumnSums`."""
    filled_terms: Array | float
    """The loss's `data_terms` of the values that were filled in."""


def _added(*replies: Any) -> Any:
    """Return the sum of several results of one structure, which is nested tuples and lists of arrays."""
    if not isinstance(replies[0], tuple | list):
        return sum(replies[1:], replies[0])
    sums = [_added(*each) for each in zip(*replies, strict=True)]
    return sums if isinstance(replies[0], list) else type(replies[0])(*sums)


def _on_part(part: Part, request: _Instruction) -> _Instruction:
    update = request.update
    return request._replace(
        update=update._replace(components=part.put(update.components), summary=part.put(update.summary))
    )


def _state(loss: Loss, block: Block, request: _Instruction, start: Array | None) -> _Kept:
    """Return the weights that the request builds on. A part that lacks them finds new ones."""
    kept, dtype = block.kept.get(request.source.key), request.update.components.dtype
    if kept is None or kept.iteration != request.source.iteration:
        is_first = request.iteration == 1 and start is not None
        weights = row_major(start, dtype) if is_first else loss.first_weights(block, request.update)
        if start is not None and not is_first:
            weights = evaluated(lambda weights, start: weights * (start > 0), weights, start, dtype=dtype)
        return _Kept(0, Factor(weights, weights), weights)
    weights = [cast(each, dtype) for each in kept.weights]
    if request.mixing:
        weights = [times_small(*pair) for pair in zip(weights, request.mixing, strict=True)]
    if request.source.key != request.key:  # a new fit starts without momentum
        return _Kept(0, Factor(weights[0], weights[0]), weights[0])
    return _Kept(kept.iteration, Factor(*weights), cast(kept.at_last_window, dtype))


def _iterate(
    loss: Loss, block: Block, requests: Sequence[_Instruction], starts: Sequence[Array | None], cap: float | None
) -> list[tuple[_Kept, _Reply]]:
    """Run one iteration of some fits on a part's samples. With missing values, it is one fit."""
    states = [_state(loss, block, *each) for each in zip(requests, starts, strict=True)]
    patterns = (start if request.keeps_zeros else None for request, start in zip(requests, starts, strict=True))
    updates = [request.update._replace(pattern=pattern) for request, pattern in zip(requests, patterns, strict=True)]
    filled_terms: Any = 0.0
    if block.incomplete:
        filled = block.incomplete.fill(loss.starting_point(states[0].weights, updates[0]), updates[0].components)
        if updates[0].is_watched and len(filled):
            filled_terms = sums_of_columns(cast(loss.data_terms(filled), np.float64)[:, None])
    results = []
    for request, state, (weights, sums) in zip(
        requests, states, loss.update_weights(block, updates, [state.weights for state in states]), strict=True
    ):
        now = weights.current
        measures: Any = 0.0
        if request.update.is_watched:
            emphasis = None if cap is None else emphasis_for(block.masses(now.dtype), cap)
            rows = *movement(now, state.at_last_window, emphasis), sums_of_columns(now), column_dots(now, now)
            measures = joined([cast(row, np.float64)[None] for row in rows])
        kept = _Kept(request.iteration, weights, now if request.ends_window else state.at_last_window)
        results.append((kept, _Reply(sums, measures, filled_terms)))
    return results


def most_at_once(samples: Samples, loss: Loss, k: int) -> int:
    """Return how many fits of k components should share their passes."""
    X = samples.X
    affordable = _STACK_BYTES // (_COPIES * (X.shape[0] + len(samples.feature_masses)) * k * samples.dtype.itemsize)
    return max(1, affordable if X.passes_are_costly else min(affordable, loss.widest_stack // k))


def step_together(fits: list[Fit]) -> None:
    """Run one iteration of several fits of one problem to the same samples, in one pass."""
    samples, loss = fits[0].samples, fits[0].problem.loss
    preparation, cap, live_keys = samples.preparation, samples.sample_cap, {fit.key for fit in samples.fits}
    requests = [fit.request() for fit in fits]
    dtypes = [request.update.components.dtype for request in requests]

    def step(part: Part, *given: Array) -> list[_Reply]:
        remaining = iter(given)
        starts = [next(remaining) if request.has_start else None for request in requests]
        results: dict[int, tuple[_Kept, _Reply]] = {}
        for dtype in dict.fromkeys(dtypes):
            block, places = preparation.block(part, dtype), [place for place, own in enumerate(dtypes) if own == dtype]
            for group in [[place] for place in places] if block.incomplete else [places]:
                own = [_on_part(part, requests[place]) for place in group], [starts[place] for place in group]
                results.update(zip(group, _iterate(loss, block, *own, cap), strict=True))
        # Nothing is stored before all has succeeded, as a device that runs out of memory repeats the step.
        for key in [key for key in block.kept if isinstance(key, int) and key not in live_keys]:
            del block.kept[key]
        block.kept.update({request.key: results[place][0] for place, request in enumerate(requests)})
        return [results[place][1] for place in range(len(requests))]

    starts = [fit.given_weights for fit, request in zip(fits, requests, strict=True) if request.has_start]
    replies = samples.home(max(dtypes)).run(Pass(step, combine=_added, needs="rows", is_pinned=True), starts)
    for fit, request, reply in zip(fits, requests, replies, strict=True):
        fit.receive(request, reply)


class Fit(Solver):
    """A subclass supplies the two halves of its method that work on the components."""

    calm_windows: ClassVar[int]
    """For how many windows in a row the factors must hold still."""
    rounding: ClassVar[float]
    """Of its watched loss, relative to the size of the terms."""

    def __init__(
        self, samples: Samples, problem: NMFProblem, components: Array, weights: Array | None = None, *,
        is_near: bool = False,
    ) -> None:  # fmt: skip
        """Set up the fit.

        It starts from the components, and from any weights. `is_near` says that they are near an optimum.
        """
        self.samples, self.problem, self.is_near, self.key = samples, problem, is_near, next(_KEYS)
        self.components = Factor(start := samples.restricted(components), start)
        self.backend = backend_of(samples.X, start)
        self.given_weights = None if weights is None else samples.X.hold(weights)
        self.momentum, self._rule = Momentum(), MovementRule(problem.tol, self.calm_windows)
        self.objective = np.inf
        """The loss with its penalties, less a constant, when it was last watched."""
        self._at_last_window, self._source = start, _Version(self.key, 0)
        self._mixing: Factor | None = None
        self._measured: tuple[Array, Array] | None = None
        samples.fits.add(self)

    @abc.abstractmethod
    def next_update(self, *, is_watched: bool) -> Update:
        """Return what the samples need for this iteration."""

    @abc.abstractmethod
    def update_components(self, update: Update, sums: PassSums) -> None:
        """Finish the iteration."""

    @abc.abstractmethod
    def watched_loss(self, update: Update, sums: PassSums) -> tuple[float, float]:
        """Return the loss in a watched iteration, and the size of the terms that it is the difference of."""

    def result(self) -> Array:
        """Return the components, with a row for each of the solver's features."""
        return self.components.current

    def continue_from(self, other: Fit, mixing: np.ndarray) -> None:
        """Start from the other fit's weights times that matrix. The other must live until the first step."""
        self._source = other._source
        self._mixing = Factor(*[other._mixing.current @ mixing if other._mixing else mixing] * 2)

    def rescale(self, factors: Factor) -> None:
        """Divide the columns of the components by those numbers, and multiply the weights by them."""
        pairs = zip(self.components, factors, strict=True)
        self.components = Factor(*(evaluated(np.divide, own, like(own, factor)) for own, factor in pairs))
        self._mixing = Factor(*map(np.diag, factors))

    def request(self) -> _Instruction:
        iteration = self.iterations + 1
        ends_window = iteration % WINDOW == 0
        update = self.next_update(is_watched=ends_window or iteration == self.problem.max_iter)
        start = self._source, self._mixing, self.given_weights is not None, self.problem.keeps_zeros
        return _Instruction(self.key, iteration, *start, ends_window, update)

    def receive(self, request: _Instruction, reply: _Reply) -> None:
        sums = PassSums(*(each if np.isscalar(each) else self.samples.X.collect(each) for each in reply.sums))
        self._source, self._mixing, self._measured = _Version(self.key, request.iteration), None, None
        self.given_weights = self.given_weights if self.problem.keeps_zeros else None
        self.update_components(request.update, sums)
        if request.update.is_watched:
            self._watch(request, sums, reply)

    def _watch(self, request: _Instruction, sums: PassSums, reply: _Reply) -> None:
        now, problem, measures = self.components.current, self.problem, to_host(reply.measures)
        loss, size = self.watched_loss(request.update, sums)
        loss += 0.0 if np.isscalar(reply.filled_terms) else float(to_host(reply.filled_terms)[0])
        if not np.isfinite(loss):
            raise ValueError("the factors have overflowed; give a start of about X's size, or set tol under 1e-6")
        if request.ends_window:
            if self._rule.allows(angle := largest_angle(measures[:3]), self.momentum.plain_iterations):
                of_components = downloaded(*movement(now, self._at_last_window, self.samples.feature_emphasis))
                angle = max(angle, largest_angle(np.array(of_components)))
            self._rule.end_window(angle, self.momentum.plain_iterations)
            self._at_last_window = now
        self.figure = Figure("error", (2 * max(loss, 0)) ** 0.5, self._rule.fraction_done)
        if problem.is_penalised:
            both = ColumnSums(*measures[3:]), ColumnSums(*downloaded(sums_of_columns(now), column_dots(now, now)))
            penalty = problem.penalty_of(*both)
            if (balance := problem.best_balance(*both)) is not None:
                self.rescale(Factor(balance, balance))
        self.judge(loss + (penalty if problem.is_penalised else 0), size)
        if loss < _SINGLE_PRECISION_LOSS * size and now.dtype == np.float32:
            self.components = Factor(*(cast(each, np.float64) for each in self.components))

    def judge(self, objective: float, size: float) -> None:
        """Take note of a newly watched objective. If it has risen by more than rounding, extrapolate less."""
        if objective > self.objective + self.rounding * size:
            self.momentum.restart(_CAUTION)
        self.objective = objective

    def step(self) -> None:
        step_together([self])

    def stopping_test(self) -> Status:
        return Status.CONVERGED if self._rule.is_met else Status.RUNNING

    def complaint(self) -> str | None:
        # It begins as scikit-learn's does, so that a script's filters still apply.
        message = f"Maximum number of iterations {self.problem.max_iter} reached. Increase it to improve convergence."
        return message if self.problem.tol else None

    def weights_and_losses(self) -> tuple[Array, Array]:
        """Return the samples' present weights and their losses, in float64 and in the memory that results go to.

        One pass.
        """
        if self._measured is None:
            self._measured = self._measure()
        return self._measured

    def _measure(self) -> tuple[Array, Array]:
        request, loss, preparation = self.request(), self.problem.loss, self.samples.preparation
        dtype, components = request.update.components.dtype, cast(self.result(), np.float64)
        summary = loss.summary(components)

        def step(part: Part, start: Array | None = None) -> Array:
            block = preparation.block(part, dtype)
            weights = cast(_state(loss, block, _on_part(part, request), start).weights.current, np.float64)
            if block.incomplete:
                block.incomplete.fill(cast(weights, dtype), cast(part.put(components), dtype))
            losses = losses_of(block, loss, weights, part.put(components), part.put(summary))
            return joined([weights, losses[:, None]], axis=1)

        output = Rows(0, components.shape[1] + 1, np.dtype(np.float64), "memory")
        both = self.samples.home(dtype).run(
            Pass(step, output, needs="rows", is_pinned=True), [self.given_weights] * request.has_start
        )
        return both[:, :-1], both[:, -1]
