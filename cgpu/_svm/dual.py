"""Dual coordinate descent for a group of the SVM's classes. On sparse text it usually ends at the optimum.

The method is Hsieh, Chang, Lin, Keerthi and Sundararajan's, "A dual coordinate descent method for large-scale linear
SVM" (2008). The parts of X take turns, and each keeps its samples' dual variables. The coefficients are float32 and the
stopping test is an estimate, so its result is only a start for Newton's method, whose test has the last word.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from cgpu._base.generator import word
from cgpu._base.matrix import Matrix, on_host
from cgpu._base.progress import fraction_of_the_way
from cgpu._passes import Backend, Home, Part, Pass
from cgpu._passes.dense.blocks import column_dots, sums_of_columns
from cgpu._passes.fusion import fused
from cgpu._passes.iteration import Figure, Solver, Status
from cgpu._passes.rows import by_rows
from cgpu._passes.store import PartStore

from .margins import Labels
from .problem import SVMProblem

_LEAST_TOL = 1e-6  # of the objective, which float32 coefficients reach
_AIM = 0.8  # of the allowed duality gap; the estimate lags an epoch behind, so the true gap is smaller
_EASY_EPOCHS = 3  # after which the problem counts as hard
_TRIAL_EPOCHS = 16  # after which a slow rate of convergence hands over to Newton's method
# Parts that take turns trade what their samples have in common only slowly, which Newton's method does well.
_LEAST_GAIN_IN_PARTS = 2.5  # the factor by which an epoch must shrink the gap


@fused("dual epoch")
def dual_epoch(
    backend: Backend, X: Matrix, signed_costs: np.ndarray, duals: np.ndarray, coefficients: np.ndarray, bias: float,
    is_hard: bool, seed: int, kept: dict[Any, Any],
) -> np.ndarray:  # fmt: skip
    """Visit each row, and some again, and update the duals and the coefficients in place. X is dense or a CSR.

    It returns each class's duality gap as the rows were found. The kernel may keep what it knows of X in `kept`.
    It takes one row at a time, which only a compiled kernel can afford. So the default does nothing, and says NaN.
    """
    return np.full(duals.shape[1], np.nan)


class _Epoch(NamedTuple):
    """What goes from one part to the next. Each has an entry or a column for each class that is still being solved."""

    coefficients: np.ndarray
    gaps: np.ndarray
    dual_sums: np.ndarray


def _duals_of(
    part: Part, store: PartStore, labels: Labels, classes: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the part's signed costs and dual variables.

    Zeros replace any that were lost, which only weakens the bound.
    """
    kept = store.of(part)
    if kept.get("group") != int(classes[0]):
        kept["signed costs"] = np.multiply(*labels.signs_and_costs(own, classes))
        kept["group"], kept["duals"] = int(classes[0]), np.zeros_like(kept["signed costs"])
    return kept["signed costs"], kept["duals"]


class DualDescent(Solver):
    def __init__(self, X: Home, store: PartStore, labels: Labels, problem: SVMProblem, classes: np.ndarray) -> None:
        self._X, self._store, self._labels, self._problem, self._classes = X, store, labels, problem, classes
        self.coefficients, self._unfinished = (
            np.zeros((X.shape[1] + 1, len(classes)), np.float32),
            np.arange(len(classes)),
        )
        self._shortfalls: list[float] = []

    def step(self) -> None:
        store, labels, classes, places = self._store, self._labels.without_table(), self._classes, self._unfinished
        bias, is_hard, seed = (
            self._problem.bias,
            self.iterations >= _EASY_EPOCHS - 1,
            word(self._problem.seed, self.iterations),
        )
        chosen = slice(None) if len(places) == len(classes) else places

        def on_part(part: Part, epoch: _Epoch, own: np.ndarray) -> _Epoch:
            if not on_host(part.matrix):
                return epoch._replace(gaps=epoch.gaps + np.nan)
            costs, duals = _duals_of(part, store, labels, classes, own)
            moved, coefficients = duals[:, chosen], np.require(epoch.coefficients, requirements=("C", "W"))
            problem = costs[:, chosen], moved, coefficients, bias, is_hard, word(seed, part.top), store.of(part)
            gaps = part.unchecked(lambda X: dual_epoch(part.backend, by_rows(X), *problem), (len(places),), float)
            duals[:, chosen] = moved
            return _Epoch(coefficients, epoch.gaps + gaps, epoch.dual_sums + sums_of_columns(moved))

        start = _Epoch(self.coefficients[:, chosen], *np.zeros((2, len(places))))
        self._last = self._X.fold(on_part, start, [self._labels.table])
        self.coefficients[:, chosen] = self._last.coefficients

    def _is_hopeless(self) -> bool:
        """Tell whether Newton's method should take over.

        In memory that is when, at the rate of the later half of the epochs so far, twice the rest of them would not do.
        """
        shortfalls, done = self._shortfalls, self.iterations
        if self._X.passes_are_costly:
            return done > _EASY_EPOCHS and _LEAST_GAIN_IN_PARTS * shortfalls[-1] > shortfalls[-2]
        if done < _TRIAL_EPOCHS:
            return False
        rate = math.log(min(shortfalls[: done // 2]) / min(shortfalls)) / (done - done // 2)
        return 2 * rate * (self._problem.max_iter - done) < math.log(min(shortfalls))

    def stopping_test(self) -> Status:
        if not self.iterations:
            return Status.RUNNING
        objectives = self._last.dual_sums / 2  # as they are at the optimum
        with np.errstate(all="ignore"):
            shortfalls = np.where(
                self._last.gaps == 0, 0, self._last.gaps / (max(self._problem.tol, _LEAST_TOL) * objectives)
            )
        self._shortfalls.append(worst := float(shortfalls.max()))
        self.figure = Figure(
            "objective", float(objectives.sum()), fraction_of_the_way(self._shortfalls[0], worst, _AIM)
        )
        if not math.isfinite(worst) or (worst > _AIM and self._is_hopeless()):
            return Status.STALLED
        self._unfinished = self._unfinished[shortfalls > _AIM]
        return Status.RUNNING if len(self._unfinished) else Status.CONVERGED

    def complaint(self) -> None:
        """Give no warning. Newton's method goes on from here."""

    def lower_bounds(self, X: Home) -> np.ndarray:
        """Return the dual objectives, on X as it is stored and in float64. One pass."""
        store, labels, classes, bias = self._store, self._labels.without_table(), self._classes, self._problem.bias

        def step(part: Part, own: np.ndarray) -> np.ndarray:
            costs, duals = _duals_of(part, store, labels, classes, own)
            pull, softness = (
                np.copysign(duals, costs),
                column_dots(duals, duals / np.where(costs, np.abs(costs), 1)) / 4,
            )
            combined = part.product(lambda X: part.backend.multiply(X, pull).T, 0, len(classes), check=False)
            store.of(part).clear()
            return np.vstack([combined, bias * sums_of_columns(pull), sums_of_columns(duals) - softness])

        sums = X.run(Pass(step, needs="rows", is_pinned=True), [self._labels.table])
        return sums[-1] - column_dots(sums[:-1], sums[:-1]) / 2
