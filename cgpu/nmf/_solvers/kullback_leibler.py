"""The Kullback-Leibler loss, which is the likelihood of Poisson counts, minimised by extrapolated EM.

An iteration is the multiplicative update of Lee and Seung, "Algorithms for non-negative matrix factorization" (2001),
of the weights and then of the components. It differs from theirs in these ways:

- After an iteration, both factors are extrapolated by a power of their last ratio, which keeps them positive.
  Extrapolating one in the middle of an iteration is unstable.
- An entry whose step has opposed its extrapolation is not extrapolated again at once.
- Until the end, each entry explains at least a tiny share of its own row or column of X, as zero could never grow.
- A tiny entry that violates the optimality conditions is lifted, as multiplying it would take many iterations.
- It stops by `MovementRule`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import Array
from cgpu._passes import Backend, Part, Pass
from cgpu._passes.dense.blocks import downloaded, sums_of_columns
from cgpu._passes.dense.formulas import column_sums, evaluated, joined, row_major, same
from cgpu._passes.dense.interior_point import Objectives
from cgpu._passes.dense.multiplicative import multiplicative_step
from cgpu._passes.entries import row_grams
from cgpu._passes.iteration import solve
from cgpu._passes.ratios import ratio_product
from cgpu._passes.round_trip import round_trip
from cgpu._passes.views.adjusted import scaled_columns
from cgpu.nmf._data import Data

from .each_sample import kept_data_terms, row_sums, share_beside_largest
from .fit import Fit
from .frobenius import Frobenius
from .loss import Factor, Loss, PassSums, Update
from .problem import NMFProblem, Penalty
from .samples import Block, Samples
from .starts import of_usual_length
from .stopping import WINDOW

_FLOOR_PER_TOL, _LEAST_FLOOR, _MOST_FLOOR = 0.1, 1e-9, 1e-5  # of an equal share of a row's sum
_LIFTED_SHARE = 0.1  # of an equal share, times the excess of the entry's multiplier over 1; more would not converge
_BACKGROUND = 0.2  # the share of the mean sample in a component at the start
_HEDGE = 0.01
_START_ITERATIONS, _SAMPLE_POWER, _FEATURE_POWER = 10, 0.5, 0.25
_FIRST_STEPS, _CATCHING_UP_STEPS = 3, 10  # of EM on the weights alone
_UNOBSERVED = 1e-12  # of a component's sum, which is all that rounding leaves of it


class _StepOptions(NamedTuple):
    floor: float
    lift: float
    first_steps: int
    is_first: bool


def _gains(sums: Array, l1: float) -> Array:
    """Return one over the slope that the sums of the other factor and the penalty give each column, or 0 if there is
    none.
    """
    return evaluated(
        lambda sums, l1, least: (sums > least) / (sums + l1 + least), sums, l1, float(np.finfo(sums.dtype).tiny) ** 0.5
    )


def _advanced(
    backend: Backend, factor: Factor, ratios: Array, gains: Array, masses: Array, penalty: Penalty, momentum: float,
    options: _StepOptions,
) -> Factor:  # fmt: skip
    """Return the factor after a step from its extrapolated value, which minimises a bound on the objective."""
    floors = evaluated(np.multiply, masses, options.floor / ratios.shape[1], dtype=ratios.dtype)
    if penalty.l2:  # the bound's minimum is then a root
        counts = evaluated(
            lambda factor, ratios, gains, l2: 4 * l2 * factor * ratios * gains * gains,
            factor.other,
            ratios,
            gains,
            penalty.l2,
        )
        ratios = evaluated(lambda ratios, counts: 2 * ratios / (1 + np.sqrt(1 + counts)), ratios, counts)
    step = factor.other, ratios, gains, factor.current, floors, momentum, options.lift
    return Factor(*multiplicative_step(backend, *step))


class _ExtrapolatedEM(Fit):
    """A factor's `other` is the extrapolated value from which the next iteration starts."""

    calm_windows = 2  # an entry that grows from the floor is not seen at first, so one calm window may be a lull
    rounding = 1e-7

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._floor = min(max(_FLOOR_PER_TOL * self.problem.tol, _LEAST_FLOOR), _MOST_FLOOR)
        if not self.problem.keeps_zeros:
            start = self.components.current
            start = evaluated(np.maximum, start, self._floors(sums_of_columns(start)))
            self.components = Factor(start, start)

    def _floors(self, sums: Array) -> Array:
        """Return the floors of components with those sums."""
        share = self._floor / (self.samples.data.mass or 1)
        return evaluated(
            lambda mass, sums, share: mass * share * sums, self.samples.feature_masses, sums, share, dtype=sums.dtype
        )

    def next_update(self, *, is_watched: bool) -> Update:
        is_early = self.iterations < WINDOW
        if is_early:  # while the components first part from each other, extrapolation leads to worse optima
            self.momentum.restart()
        ahead, penalty = self.components.other, self.problem.on_weights
        first_steps = _CATCHING_UP_STEPS if self.is_near or self.iterations else 0
        lift = 0.0 if is_early else _LIFTED_SHARE / self._floor
        options = _StepOptions(self._floor, lift, first_steps, not self.iterations)
        return Update(ahead, sums_of_columns(ahead), self.momentum.weight, penalty, is_watched, options)

    def update_components(self, update: Update, sums: PassSums) -> None:
        penalty = self.problem.on_components
        step = sums.by_feature, _gains(sums.summary, penalty.l1), self.samples.feature_masses, penalty
        self.components = _advanced(self.backend, self.components, *step, update.momentum, update.options)
        self._weight_sums = sums.summary
        self.momentum.count_iteration()

    def watched_loss(self, update: Update, sums: PassSums) -> tuple[float, float]:
        return float(downloaded(sums.loss_terms)[0].sum()), self.samples.data.mass

    def result(self) -> Array:
        """Return the components. Entries that only the floor holds up become zero."""
        gains, k = _gains(self._weight_sums, self.problem.on_components.l1), len(self._weight_sums)
        operands = self.components.current, self.samples.feature_masses, gains, 4 * self._floor / k
        return evaluated(
            lambda entry, mass, gain, share: entry * (entry > mass * gain * share), *operands, dtype=operands[0].dtype
        )


class KullbackLeibler(Loss):
    name, beta, cost, widest_stack = "kullback-leibler", 1, 8, 1  # each fit has ratios of its own
    is_for_counts = True

    def solver(self) -> type[Fit]:
        return _ExtrapolatedEM

    def start(self, samples: Samples, k: int, seed: int) -> Array:
        """Return a short Frobenius fit to X with its samples and features evened out, so that the largest do not decide
        it.
        """
        X, masses = samples.for_a_start().X, samples.feature_masses

        def factors(masses: Array, power: float) -> Array:
            mean = samples.data.mass / len(masses)
            return evaluated(
                lambda mass, mean, power: (mass > 0) * (mean / np.where(mass > 0, mass, 1)) ** power,
                masses,
                mean,
                power,
                dtype=X.dtype,
            )

        def scale(part: Part, of_features: Array, of_samples: Array) -> Matrix:
            return scaled_columns(scaled_columns(part.matrix.T, of_features[:, 0]).T, of_samples)

        operands = [factors(masses, _FEATURE_POWER)], [factors(samples.data.column_masses, _SAMPLE_POWER)]
        even = Samples(Data(X.sibling(X.run(Pass(scale), *operands), X.setting)), samples.tol)
        problem = NMFProblem(loss := Frobenius(), 0.0, _START_ITERATIONS)
        fit = solve(X, loss.solver()(even, problem, loss.start(even, k, seed)), _START_ITERATIONS, is_trial=True)
        shapes = evaluated(
            lambda H, factor: H / (factor + (factor == 0)),
            even.expanded(fit.result()),
            operands[0][0],
            dtype=np.float64,
        )
        return of_usual_length(samples.data, self.from_samples(shapes, masses))

    def from_samples(self, samples: Array, feature_masses: Array) -> Array:
        """Make components from samples.

        A count that a sample lacks must not be impossible, so each is mixed with the mean.
        """
        own, mean = (
            evaluated(lambda x, sums: x / (sums + (sums == 0)), each, column_sums(same, each))
            for each in (samples, feature_masses)
        )
        return evaluated(lambda own, mean: (1 - _BACKGROUND) * own + _BACKGROUND * mean, own, mean)

    def _after_plain_steps(
        self, part: Part, X: Matrix, weights: Array, components: Array, gains: Array, steps: int
    ) -> Array:
        for _ in range(steps if X.values.size else 0):
            ratios = ratio_product(part.backend, X, weights, components, False)
            weights = evaluated(lambda weights, ratios, gains: weights * ratios * gains, weights, ratios, gains)
        return weights

    def first_weights(self, block: Block, update: Update) -> Array:
        components, gains = update.components, _gains(update.summary, update.penalty.l1)
        equal = evaluated(lambda mass, gains, k: mass * gains / k, block.masses(components.dtype), gains, len(gains))
        weights = self._after_plain_steps(
            block.part, block.matrix, equal, components, gains, update.options.first_steps
        )
        return evaluated(
            lambda weights, equal, floor: np.maximum(weights, floor * equal), weights, equal, update.options.floor
        )

    def starting_point(self, weights: Factor, update: Update) -> Array:
        return weights.other

    def _update_one(self, block: Block, update: Update, weights: Factor) -> tuple[Factor, PassSums]:
        backend, (components, k) = block.part.backend, (update.components, len(update.summary))
        gains, masses = _gains(update.summary, update.penalty.l1), block.masses(components.dtype)
        if update.options.is_first and update.pattern is None:
            operands = weights.other, masses, gains, update.options.floor / k
            weights = Factor(
                *[evaluated(lambda weights, mass, gains, share: np.maximum(weights, mass * gains * share), *operands)]
                * 2
            )

        def advance(rows: slice, ratios: Array) -> tuple[Array, tuple[Factor, Array]]:
            own = Factor(weights.current[rows], weights.other[rows])
            new = _advanced(
                backend, own, ratios[:, :k], gains, masses[rows], update.penalty, update.momentum, update.options
            )
            return new.current, (new, ratios[:, k:] if update.is_watched else None)

        by_feature, by_block = round_trip(
            backend, block.matrix, components, advance, weights.other, with_logs=update.is_watched
        )
        blocks, logs = zip(*by_block, strict=True)
        new = Factor(*map(joined, zip(*blocks, strict=True)))
        terms: Any = 0.0
        if update.is_watched:
            fitted = evaluated(
                np.multiply, *(column_sums(same, each, dtype=np.float64) for each in (weights.other, components))
            )
            terms = joined(
                [
                    fitted,
                    column_sums(np.negative, joined(logs), dtype=np.float64),
                    sums_of_columns(kept_data_terms(block, self)[:, None]),
                ]
            )
        return new, PassSums(by_feature, sums_of_columns(new.current), terms)

    def update_weights(
        self, block: Block, updates: Sequence[Update], weights: Sequence[Factor]
    ) -> list[tuple[Factor, PassSums]]:
        return [self._update_one(block, *each) for each in zip(updates, weights, strict=True)]

    def summary(self, components: Array) -> Array:
        return column_sums(same, components, dtype=np.float64)

    def objectives(
        self, part: Part, X: Matrix, missing: Sparse | None, components: Array, summary: Array, penalty: Penalty
    ) -> tuple[Objectives, Callable[[], Array]]:
        """Set up each sample's problem.

        The variables are the shares of a sample's counts that the components explain.
        """
        backend, k = part.backend, len(summary)
        masses = row_sums(part, X, X.values)
        unseen = backend.xp.zeros((1, X.shape[0])) if missing is None else backend.multiply(missing.T, components).T

        def gain(whole: Array, unseen: Array, l1: float) -> Array:
            is_seen = whole - unseen > _UNOBSERVED * whole
            return is_seen / np.where(is_seen, whole - unseen + l1, 1)

        gains = evaluated(gain, summary[:, None], unseen, penalty.l1)
        scales, sizes = evaluated(np.multiply, gains, masses), evaluated(lambda mass: mass + (mass == 0), masses)
        significance = share_beside_largest(masses, row_sums(part, X, evaluated(np.square, X.values)))
        ridges = evaluated(lambda l2, scales, sizes: l2 * scales * scales / sizes, penalty.l2, scales, sizes)

        def grams(weights: Array, is_wanted: Array) -> Array:
            if not X.values.size:
                return backend.xp.zeros((X.shape[0], k * k))
            return row_grams(backend, X, components, row_major(weights), is_wanted)

        def guess() -> Array:
            equal = row_major(evaluated(np.divide, scales.T, k))
            return self._after_plain_steps(part, X, equal, components, gains.T, _FIRST_STEPS)

        return Objectives(grams, -1, scales, sizes, 1.0, ridges, significance), guess

    def data_terms(self, values: Array) -> Array:
        return evaluated(
            lambda x, tiny: x * np.log(np.maximum(x, tiny)) - x, values, float(np.finfo(values.dtype).tiny)
        )

    def fitted_terms(self, part: Part, X: Matrix, weights: Array, components: Array, summary: Array) -> Array:
        fitted = (weights @ summary[:, None])[:, 0]
        if not X.values.size:
            return fitted
        return evaluated(np.subtract, fitted, ratio_product(part.backend, X, weights, components, True)[:, -1])

    def curvatures(self, masses: Array, total: float) -> Array:
        """Return the inverse variances.

        The variance of a count is its rate, which is about its row's sum times its column's, over the total.
        """
        return evaluated(lambda mass, root: root * (mass > 0) / (mass + (mass == 0)), masses, total**0.5)

    def centre_of(self, components: np.ndarray) -> np.ndarray:
        """Take the mean.

        A median would give a rate of zero to a feature that different restarts put in different places.
        """
        return components.mean(axis=0)

    def covering(self, components: np.ndarray, feature_masses: np.ndarray) -> np.ndarray:
        """Give every feature a rate. A feature that only stray components had is shared among all, at its mean rate."""
        sums, means = components.sum(axis=0), feature_masses / feature_masses.sum()
        largest_shares = (components / np.where(sums, sums, 1)).max(axis=1, keepdims=True)
        return components + np.maximum(means - largest_shares, 0) * sums

    def hedged(self, weights: np.ndarray, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Guard against unseen counts.

        A small share of each sample's predicted sum, and of the mean sum, is spread evenly over the features.
        """
        sums, even = weights @ components.sum(axis=0), np.full(len(components), 1 / len(components))
        spread = _HEDGE * (sums + (sums.mean() or 1)) / 2
        return np.column_stack([(1 - _HEDGE) * weights, spread]), np.column_stack([components, even])
