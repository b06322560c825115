"""Newton's method for a group of the SVM's classes.

The method is Keerthi and DeCoste's, "A modified finite Newton method for fast solution of large scale linear SVMs"
(2005). It differs in three ways: one pass serves all classes, a sketch preconditions the conjugate gradients, and those
run in X's dtype for as long as that makes progress. A problem with few features or samples is factorised instead.
"""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from cgpu._base.faults import Overflow, overflow_message
from cgpu._base.matrix import to_host
from cgpu._base.progress import fraction_of_the_way
from cgpu._passes.dense.blocks import column_dots, downloaded
from cgpu._passes.dense.formulas import evaluated
from cgpu._passes.iteration import Figure, Solver, Status

from .factorised import Factorised, can_be_factorised
from .margins import Margins
from .preconditioner import Nystrom, evening_scales
from .problem import FirstGuess, SVMProblem
from .steps import conjugate_gradients, line_search

_FLOAT64 = np.dtype(np.float64)
_STALLED = 64 * float(np.finfo(np.float64).eps)  # of the objective, in one step
_GAIN_WEIGHT = 10  # the tolerance applies to the objective, or to so many times what the features gain if that is less
_GROWTH, _SHORTEST_GUESS = 2, 1e-3  # a line search starts from so many times the last step's length
# After dual descent, few steps are left. The preconditioner starts small, until a step takes so many products.
_FIRST_RANK, _MANY_PRODUCTS = 32, 40
_SLIGHT_GAIN = 0.01  # of the objective
# The objective over a sample's cost bounds the violations at the optimum. The second limit holds after a failed step.
_TOO_HARD, _NEARLY_TOO_HARD = 1e-8, 1e-6


class _Measures(NamedTuple):
    """Of each class that is still being solved."""

    objectives: np.ndarray
    squared_gradients: np.ndarray
    allowed_gaps: np.ndarray
    weight_sums: np.ndarray


class Newton(Solver):
    """A class is done when its objective is provably near its least, or when a step in float64 gains nothing."""

    def __init__(self, margins: Margins, problem: SVMProblem, classes: np.ndarray, start: FirstGuess) -> None:
        self._margins, self._problem, self.classes, self.epochs = margins, problem, classes, start.epochs
        self.coefficients = start.coefficients
        """On the host. The columns of the classes that are not done may be out of date."""
        self._unfinished, self._current = np.arange(len(classes)), margins.X.collect(start.coefficients.copy())
        self._lower_bounds, self._baselines = start.lower_bounds, problem.without_features(classes)[1]
        self._dtype, self._is_evened = margins.X.dtype, False
        self._preconditioner: Nystrom | None = None
        self._rank = min(problem.rank, _FIRST_RANK) if start.epochs else problem.rank
        self._lengths, self._expected_gains = np.ones(len(classes)), np.zeros(len(classes))
        self.is_too_hard = np.zeros(len(classes), bool)
        """Which classes are separated, at a cost so high that rounding hides the margins' violations."""
        self._last: _Measures | None = None
        self._was_solved, self._has_stalled, self._first_excess = np.ones(len(classes), bool), False, 0.0
        self._is_factorised = can_be_factorised(margins.X)
        self._factorised: Factorised | None = None
        margins.start_at(classes, self._current)

    def _measure(self) -> tuple[_Measures, np.ndarray]:
        """Return the measures at the present point, and which classes are short of the optimum."""
        X, w, tol, own = self._margins.X, self._current, self._problem.tol, self._unfinished
        sums = self._margins.loss_and_gradient()
        self._gradient = gradient = evaluated(np.subtract, w, sums[:-2])
        small = column_dots(w[:-1], w[:-1]), w[-1], column_dots(gradient, gradient), gradient[-1], sums[-2], sums[-1]
        normals, last, squared_gradients, last_slopes, losses, weight_sums = downloaded(*small)
        objectives = (normals + last**2) / 2 + losses
        if not np.isfinite(squared_gradients).all():
            raise Overflow(overflow_message(X.name, _FLOAT64) + ", scale the features, or lower C")
        # If the features are small, even the optimum is hardly better than a model that ignores them.
        gains = np.maximum(self._baselines[own] - objectives, normals / 2)
        allowed = tol * np.minimum(objectives, _GAIN_WEIGHT * gains)
        is_short = (
            np.minimum(squared_gradients / 2, objectives - self._lower_bounds[own] + _STALLED * objectives) > allowed
        )
        # Their scores are then tiny, so the intercept must be just as accurate.
        is_short |= (gains < _SLIGHT_GAIN * objectives) & (
            np.abs(last_slopes) > 2 * tol**0.5 * self._problem.bias * gains
        )
        self.is_too_hard[own] = is_too_hard = is_short & (objectives < _TOO_HARD * self._problem.least_cost)
        return _Measures(objectives, squared_gradients, allowed, weight_sums), is_short & ~is_too_hard

    def _start_again(self) -> None:
        """Drop a start that is worse than none."""
        self.coefficients[:-1], self.coefficients[-1], self.epochs = (
            0,
            self._problem.without_features(self.classes)[0],
            0,
        )
        self._current = self._margins.X.collect(self.coefficients.copy())
        self._margins.start_at(self.classes, self._current)

    def _goes_on(self, now: _Measures, is_short: np.ndarray) -> np.ndarray:
        """Decide which classes take another step.

        A class whose step failed gets a better preconditioner, if there is one. Otherwise it ends.
        """
        if (last := self._last) is None:
            return is_short
        is_flat = (last.objectives - now.objectives <= _STALLED * now.objectives) & (
            4 * now.squared_gradients > last.squared_gradients
        )
        if not self._is_factorised and not self._is_evened and (is_short & (is_flat | ~self._was_solved)).any():
            self._dtype, self._is_evened, self._preconditioner = _FLOAT64, True, None
            return is_short
        has_failed = is_short & is_flat & (~self._was_solved | (self._expected_gains > _SLIGHT_GAIN * now.objectives))
        is_too_hard = is_short & is_flat & (now.objectives < _NEARLY_TOO_HARD * self._problem.least_cost)
        self.is_too_hard[self._unfinished] |= is_too_hard
        self._has_stalled |= bool((has_failed & ~is_too_hard).any())
        return is_short & ~is_flat

    def stopping_test(self) -> Status:
        now, is_short = self._measure()
        if self.epochs and not self.iterations and not (now.objectives <= self._baselines * (1 + _STALLED)).all():
            self._start_again()  # as on features of very unlike sizes
            now, is_short = self._measure()
        excess = float(now.squared_gradients.sum()) / (2 * float(now.objectives.sum()) or 1)
        self._first_excess = self._first_excess or excess
        done = fraction_of_the_way(self._first_excess, excess, self._problem.tol)
        self.figure, goes_on = Figure("objective", float(now.objectives.sum()), done), self._goes_on(now, is_short)
        if self.iterations and (not goes_on.all() or self.iterations == self._problem.max_iter):
            self.coefficients[:, self._unfinished] = to_host(self._current)
        if not goes_on.any():
            return Status.STALLED if self._has_stalled else Status.CONVERGED
        if not goes_on.all():
            kept = np.flatnonzero(goes_on)
            self._unfinished, self._current, self._gradient = (
                self._unfinished[kept],
                self._current.take(kept, 1),
                self._gradient.take(kept, 1),
            )
            self._margins.keep_only(self.classes[self._unfinished], self._current)
        self._last = _Measures(*(each[goes_on] for each in now))
        return Status.RUNNING

    def _new_preconditioner(self, totals: np.ndarray) -> Nystrom:
        def sketched() -> Nystrom:
            scales = evening_scales(self._margins) if self._is_evened else None
            return Nystrom(self._margins, totals, self._rank, self._problem.seed, self._dtype, scales)

        if self._dtype != _FLOAT64:
            with contextlib.suppress(Overflow):
                return sketched()
            self._dtype, self._is_evened = _FLOAT64, True
        return sketched()

    def step(self) -> None:
        now, margins = self._last, self._margins
        assert now
        if self._is_factorised:
            self._factorised = self._factorised or Factorised(margins.X, margins.bias)
            step = self._factorised.steps(*margins.weights_and_signs(), self._current, self._gradient)
            self._was_solved = np.ones(len(self._unfinished), bool)
        else:
            P = self._preconditioner = self._preconditioner or self._new_preconditioner(now.weight_sums)
            goals = np.sqrt(now.squared_gradients), np.minimum(now.allowed_gaps / 2, now.squared_gradients / 16)
            step, self._was_solved, products = conjugate_gradients(margins, P, now.weight_sums, self._gradient, *goals)
            if products > _MANY_PRODUCTS and self._rank < self._problem.rank:
                self._rank, self._preconditioner = self._problem.rank, None
        guesses = np.clip(_GROWTH * self._lengths[self._unfinished], _SHORTEST_GUESS, 1)
        lengths, slopes = line_search(margins, self._current, self._gradient, step, guesses)
        self._lengths[self._unfinished], self._expected_gains = lengths, -slopes / 2
        self._current = evaluated(lambda w, lengths, step: w + lengths * step, self._current, lengths, step)
        margins.move_to(self._current, lengths)

    def complaint(self) -> str:
        if self.status is Status.STALLED:
            return "training stalled short of the optimum; scale the features, or lower C"
        limit = self._problem.max_iter
        return f"training stopped at max_iter={limit}, short of the optimum; raise it, or scale the features"
