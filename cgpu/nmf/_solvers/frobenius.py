"""The loss ½‖X − W @ H.T‖², minimised by hierarchical alternating least squares (HALS) with extrapolation.

An iteration is coordinate descent on the weights, and then on the components: Gillis and Glineur, "Accelerated
multiplicative updates and hierarchical ALS algorithms for nonnegative matrix factorization" (2012). It starts from
factors that are extrapolated along their last step, as in Ang and Gillis, "Accelerating nonnegative matrix
factorization algorithms using extrapolation" (2019). It differs from theirs in these ways:

- Both factors are extrapolated at once. Extrapolating one in the middle of an iteration is unstable.
- The momentum restarts when the descent opposes it, which shows long before the objective rises: O'Donoghue and
  Candès, "Adaptive restart for accelerated gradient schemes" (2015).
- The more alike the components are, the more cycles of coordinate descent follow a pass.
- It stops by `MovementRule`.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cgpu._base.matrix import Matrix, Sparse
from cgpu._base.types import Array
from cgpu._passes import Part
from cgpu._passes.dense.blocks import column_dots, downloaded, gram_in_float64, like
from cgpu._passes.dense.descent import extrapolated_descent
from cgpu._passes.dense.formulas import cast, column_sums, evaluated, joined
from cgpu._passes.dense.interior_point import Objectives
from cgpu._passes.entries import row_grams
from cgpu._passes.round_trip import round_trip
from cgpu.nmf._data import Data

from .each_sample import row_sums, share_beside_largest
from .fit import Fit
from .loss import Factor, Loss, PassSums, Update
from .problem import NMFProblem, Penalty
from .samples import Block, Samples
from .starts import from_anchors
from .weights import fit_weights, from_products, penalised_weights

_FEWEST_CYCLES, _FIRST_CYCLES, _MOST_CYCLES = 2, 3, 12
_MOST_COORDINATE_STEPS = 160  # for a row after each pass; more would cost more than the passes that they save
_MOST_DRIFT = 0.3  # of a component's length
_UNOBSERVED = 1e-12  # of a component's squared length, which is all that rounding leaves of it
_BARRED = -1e30  # a product that holds its entry at zero


class _DescentOptions(NamedTuple):
    cycles: int
    sum_to_one: bool


def _penalised(products: Array, gram: Array, penalty: Penalty) -> tuple[Array, Array]:
    if not any(penalty):
        return products, gram
    ridge = like(gram, penalty.l2 * np.eye(len(gram)))
    return evaluated(np.subtract, products, penalty.l1), evaluated(np.add, gram, ridge)


def _barred(products: Array, start: Array | None) -> Array:
    if start is None:
        return products
    return evaluated(
        lambda products, start: np.where(start > 0, products, _BARRED), products, start, dtype=products.dtype
    )


def _cycles_for(gram: np.ndarray) -> int:
    """Choose the number of cycles of coordinate descent.

    A cycle gains about twice the least eigenvalue of the factors' cosines. So many shrink the error e times.
    """
    lengths = np.sqrt(np.diagonal(gram))
    used = np.flatnonzero(lengths)
    most = min(_MOST_CYCLES, _MOST_COORDINATE_STEPS // len(gram))
    if most <= _FEWEST_CYCLES or not len(used):
        return _FEWEST_CYCLES
    least = np.linalg.eigvalsh(gram[np.ix_(used, used)] / np.outer(lengths[used], lengths[used]))[0]
    return max(_FEWEST_CYCLES, round(1 / max(2 * least, 1 / most)))


def _products(part: Part, X: Matrix, table: Array) -> Array:
    """Compute `X @ table`."""
    if not X.values.size:
        return part.backend.xp.zeros((X.shape[0], table.shape[1]), table.dtype)
    return part.backend.multiply(X.T, table)


def _stacks(updates: Sequence[Update], widest: int) -> list[range]:
    """Return runs of fits whose components are multiplied by X together."""
    count = max(1, widest // max(update.components.shape[1] for update in updates))
    return [range(first, min(first + count, len(updates))) for first in range(0, len(updates), count)]


class _HALS(Fit):
    """A factor's `other` is its value before the last iteration."""

    calm_windows, rounding = 1, 1e-4

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._weight_cycles = self._component_cycles = _FIRST_CYCLES
        self._start = self.components.current if self.problem.keeps_zeros else None
        self._lengths: np.ndarray | None = None

    def next_update(self, *, is_watched: bool) -> Update:
        weight, current = self.momentum.weight, self.components.current
        ahead, gram = extrapolated_descent(self.backend, *self.components, weight, current, current[:0], 0, True)
        return Update(
            ahead,
            gram,
            weight,
            self.problem.on_weights,
            is_watched,
            _DescentOptions(self._weight_cycles, self.problem.sum_to_one),
        )

    def update_components(self, update: Update, sums: PassSums) -> None:
        products, gram = _penalised(sums.by_feature, sums.summary, self.problem.on_components)
        (current, previous), products = self.components, _barred(products, self._start)
        descent = update.momentum, products, gram, self._component_cycles
        new, alignments = extrapolated_descent(self.backend, current, previous, *descent, False)
        self.components = Factor(new, self.components.current)
        self.momentum.count_iteration()
        alignments, gram = downloaded(alignments, gram)
        # Each column counts as much as it does in the objective, so the sign does not depend on the columns' scales.
        if alignments @ np.diagonal(gram) < 0:
            self.momentum.restart()

    def watched_loss(self, update: Update, sums: PassSums) -> tuple[float, float]:
        small = downloaded(sums.loss_terms, update.summary, sums.summary)
        overlaps, *grams = (each.astype(np.float64) for each in small)
        self._weight_cycles, self._component_cycles = map(_cycles_for, grams)
        self._stop_drift(np.sqrt(np.diagonal(grams[0])))
        size = self.samples.data.total / 2
        return size + float(np.vdot(*grams)) / 2 - float(overlaps.sum()), size

    def _stop_drift(self, lengths: np.ndarray) -> None:
        """Rescale components whose length has drifted.

        The loss does not resist scaling a component against its weights, so momentum would do that without end.
        """
        self._lengths = lengths if self._lengths is None else np.where(self._lengths, self._lengths, lengths)
        has_drifted = (np.abs(lengths - self._lengths) > _MOST_DRIFT * self._lengths).any()
        if has_drifted and not (self.problem.is_penalised or self.problem.sum_to_one):
            both = np.sqrt(downloaded(*(column_dots(each, each) for each in self.components)))
            is_used = both.all(axis=0) & (self._lengths > 0)
            self.rescale(Factor(*np.where(is_used, both / np.where(is_used, self._lengths, 1), 1)))


class Frobenius(Loss):
    name, beta, cost, widest_stack = "frobenius", 2, 1, 64

    def solver(self) -> type[Fit]:
        return _HALS

    def start(self, samples: Samples, k: int, seed: int) -> Array:
        return from_anchors(samples, k, seed)

    def from_samples(self, samples: Array, feature_masses: Array) -> Array:
        return samples

    def first_weights(self, block: Block, update: Update) -> Array:
        products, gram = _penalised(
            _products(block.part, block.matrix, update.components), update.summary, update.penalty
        )
        return from_products(block.part.backend, None, products, gram, sum_to_one=update.options.sum_to_one)

    def starting_point(self, weights: Factor, update: Update) -> Array:
        return evaluated(
            lambda now, before, weight: np.maximum(now + weight * (now - before), 0), *weights, update.momentum
        )

    def _descended(
        self, block: Block, update: Update, weights: Factor, rows: slice, products: Array
    ) -> tuple[Array, Array, Any]:
        """Return some samples' new weights, their Gram matrix, and their overlaps with the products if those are
        wanted.
        """
        backend, current = block.part.backend, weights.current[rows]
        if update.options.sum_to_one:
            new = from_products(backend, current, products, update.summary, sum_to_one=True)
            gram = new.T @ new
        else:
            targets, gram = _penalised(products, update.summary, update.penalty)
            descent = (
                _barred(targets, None if update.pattern is None else update.pattern[rows]),
                gram,
                update.options.cycles,
            )
            new, gram = extrapolated_descent(backend, current, weights.other[rows], update.momentum, *descent, True)
        return new, gram, cast(column_dots(new, products), np.float64) if update.is_watched else 0.0

    def _update_stack(
        self, block: Block, updates: Sequence[Update], weights: Sequence[Factor]
    ) -> list[tuple[Factor, PassSums]]:
        tables = [update.components for update in updates]
        columns = [
            slice(*each) for each in itertools.pairwise(np.cumsum([0, *(each.shape[1] for each in tables)]).tolist())
        ]

        def descend(rows: slice, products: Array) -> tuple[Array, list[tuple[Array, Array, Any]]]:
            fits = zip(updates, weights, columns, strict=True)
            found = [self._descended(block, update, own, rows, products[:, place]) for update, own, place in fits]
            return joined([each[0] for each in found], axis=1), found

        by_feature, by_block = round_trip(block.part.backend, block.matrix, joined(tables, axis=1), descend)
        results = []
        for own, place, found in zip(weights, columns, zip(*by_block, strict=True), strict=True):
            new, grams, overlaps = zip(*found, strict=True)
            sums = PassSums(by_feature[:, place], sum(grams[1:], grams[0]), sum(overlaps[1:], overlaps[0]))
            results.append((Factor(joined(new), own.current), sums))
        return results

    def update_weights(
        self, block: Block, updates: Sequence[Update], weights: Sequence[Factor]
    ) -> list[tuple[Factor, PassSums]]:
        stacks = (
            (updates[each.start : each.stop], weights[each.start : each.stop])
            for each in _stacks(updates, self.widest_stack)
        )
        return [result for stack in stacks for result in self._update_stack(block, *stack)]

    def summary(self, components: Array) -> Array:
        return gram_in_float64(components)

    def objectives(
        self, part: Part, X: Matrix, missing: Sparse | None, components: Array, summary: Array, penalty: Penalty
    ) -> tuple[Objectives, Callable[[], Array]]:
        (n, k), xp = (X.shape[0], len(summary)), part.backend.xp
        unseen = (
            xp.zeros((n, 1))
            if missing is None
            else row_grams(part.backend, missing, components, None, xp.ones(n, bool))
        )
        grams = evaluated(np.subtract, summary.reshape(-1), unseen)
        sizes = evaluated(lambda size: size + (size == 0), norms := row_sums(part, X, evaluated(np.square, X.values)))

        def scale(own: Array, whole: Array, norm: Array) -> Array:
            is_seen = own > _UNOBSERVED * whole
            return np.sqrt(norm * is_seen / np.where(is_seen, own, 1))

        scales = evaluated(scale, grams[:, :: k + 1].T, summary.reshape(-1)[:: k + 1, None], norms)
        products = _products(part, X, components).T
        slopes = evaluated(
            lambda products, l1, scales, sizes: (l1 - products) * scales / sizes, products, penalty.l1, scales, sizes
        )
        ridges = evaluated(lambda l2, scales, sizes: l2 * scales * scales / sizes, penalty.l2, scales, sizes)
        significance = share_beside_largest(norms, row_sums(part, X, evaluated(lambda x: np.square(x * x), X.values)))
        objectives = Objectives(lambda *_: grams, 1, scales, sizes, slopes, ridges, significance)
        return objectives, lambda: evaluated(np.divide, scales.T, k)

    def data_terms(self, values: Array) -> Array:
        return evaluated(lambda x: x * x / 2, values)

    def fitted_terms(self, part: Part, X: Matrix, weights: Array, components: Array, summary: Array) -> Array:
        operands = weights, weights @ summary, _products(part, X, components)
        return column_sums(lambda w, fitted, products: w * (fitted / 2 - products), *(each.T for each in operands))

    def curvatures(self, masses: Array, total: float) -> Array:
        return np.ones_like(masses)

    def best_weights(
        self, data: Data, problem: NMFProblem, components: Array, near: Callable[[], Array | None]
    ) -> tuple[Array, float]:
        """Find the best weights for the components. Without missing values, all samples have one Gram matrix."""
        if data.with_missing:
            return super().best_weights(data, problem, components, near)
        if any(problem.on_weights):
            weights, error = penalised_weights(data, components, problem.on_weights)
        else:
            weights, error = fit_weights(data, components, sum_to_one=problem.sum_to_one)
        return weights.T, error**2 * data.total / 2
