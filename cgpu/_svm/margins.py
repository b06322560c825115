"""The passes of Newton's method. What has a row for each sample stays with that sample's part of X."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cgpu._base.types import Array, HomeArray
from cgpu._passes import Home, Part, Pass
from cgpu._passes.dense.blocks import column_dots, sums_of_columns
from cgpu._passes.dense.formulas import assign, cast, evaluated, joined, row_major
from cgpu._passes.home import add
from cgpu._passes.quadratic import normal_product_of_part
from cgpu._passes.store import PartStore

from .problem import SVMProblem


class Labels(NamedTuple):
    """The samples' classes and costs, in X's home."""

    table: HomeArray
    """Each sample's class and then, unless they are `uniform`, its own cost and its cost among the rest."""
    uniform: tuple[float, float] | None

    @classmethod
    def held_in(cls, X: Home, problem: SVMProblem) -> Labels:
        if np.ptp(problem.own) or np.ptp(problem.rest):
            return cls(X.hold(np.column_stack([problem.labels, problem.own, problem.rest])), None)
        return cls(X.hold(problem.labels[:, None].astype(np.float32)), (float(problem.own[0]), float(problem.rest[0])))

    def without_table(self) -> Labels:
        """Return what goes to Dask's workers, which have their rows of the table."""
        return self._replace(table=None)

    def signs_and_costs(self, rows: Array, classes: np.ndarray) -> tuple[Array, Array]:
        """Return, for some rows of the table, a column for each of those classes."""
        each, (own, rest) = classes.astype(rows.dtype), self.uniform or (rows[:, 1:2], rows[:, 2:])
        signs = evaluated(lambda label, each: np.where(label == each, 1.0, -1.0), rows[:, :1], each, dtype=np.float64)
        return signs, evaluated(lambda signs, own, rest: np.where(signs > 0, own, rest), signs, own, rest)


@dataclass(frozen=True)
class _Point:
    """Where the solver stands. Any part can rebuild its margins from this."""

    version: tuple[int, int]
    """The number of the start, and that of the Newton step."""
    classes: np.ndarray
    coefficients: Array
    lengths: np.ndarray | None = None
    """How far each class of the previous version has gone along its step."""


@dataclass
class _PartMargins:
    """Each has a row for each of a part's samples, and a column for each class."""

    version: tuple[int, int]
    classes: np.ndarray
    signs: Array
    costs: Array
    slack: Array
    """One less each sample's signed score."""
    weights: Array | None = None
    """The samples' weights in the Hessian."""
    change: Array | None = None
    """By how much the slack falls along the present step."""

    def hessian_weights(self, dtype: Any) -> Array:
        if self.weights is None or self.weights.dtype != dtype:
            self.weights = evaluated(lambda costs, slack: 2 * costs * (slack > 0), self.costs, self.slack, dtype=dtype)
        return self.weights


def _signed_scores(part: Part, signs: Array, coefficients: Array, bias: float, *, check: bool = False) -> Array:
    table = part.put(coefficients)
    scores = part.product(lambda X: part.backend.multiply(X, table[:-1]).T, 1, table.shape[1], check)
    return evaluated(
        lambda signs, scores, last, bias: signs * (scores + bias * last),
        signs,
        scores,
        table[-1],
        bias,
        dtype=np.float64,
    )


def _moved_on(kept: _PartMargins | None, point: _Point) -> _PartMargins | None:
    """Return the margins at the point, if they follow from the kept ones without reading X."""
    if kept and kept.version != point.version:
        if kept.version != (point.version[0], point.version[1] - 1) or kept.change is None or point.lengths is None:
            return None
        slack = evaluated(
            lambda slack, lengths, change: slack - lengths * change, kept.slack, point.lengths, kept.change
        )
        kept = _PartMargins(point.version, kept.classes, kept.signs, kept.costs, slack)
    if kept and len(kept.classes) != len(point.classes):
        places = np.searchsorted(kept.classes, point.classes)
        kept = _PartMargins(
            point.version, point.classes, *(each.take(places, 1) for each in (kept.signs, kept.costs, kept.slack))
        )
    return kept


@dataclass(frozen=True)
class _Keeper:
    """Finds a part's margins, or rebuilds them. It goes to Dask's workers."""

    store: PartStore
    bias: float
    labels: Labels

    def margins(self, part: Part, point: _Point, labels: Array) -> _PartMargins:
        entries = self.store.of(part)
        if (margins := _moved_on(entries.get("margins"), point)) is None:
            entries.clear()
            signs, costs = self.labels.signs_and_costs(labels, point.classes)
            slack = _signed_scores(part, signs, point.coefficients, self.bias, check=True)
            margins = _PartMargins(point.version, point.classes, signs, costs, assign(slack, np.subtract, 1, slack))
        entries["margins"] = margins
        return margins


def _along_line(margins: _PartMargins, lengths: np.ndarray) -> Array:
    """Return the loss's pull along the step at those lengths, and its curvature there, as two rows."""
    remaining = evaluated(
        lambda slack, lengths, change: slack - lengths * change, margins.slack, lengths, margins.change
    )
    active = evaluated(
        lambda costs, change, remaining: 2 * costs * change * (remaining > 0), margins.costs, margins.change, remaining
    )
    return joined([column_dots(active, each)[None] for each in (remaining, margins.change)])


class Margins:
    """X with its samples' margins at the solver's present point. Results are in the memory that X's results go to."""

    def __init__(self, X: Home, labels: Labels, bias: float) -> None:
        self.X, self.bias, self._labels, self._starts = X, bias, labels.table, itertools.count()
        self._keeper = _Keeper(PartStore(X), bias, labels.without_table())

    def start_at(self, classes: np.ndarray, coefficients: Array) -> None:
        self._point = _Point((next(self._starts), 0), classes, coefficients)

    def keep_only(self, classes: np.ndarray, coefficients: Array) -> None:
        self._point = replace(self._point, classes=classes, coefficients=coefficients)

    def move_to(self, coefficients: Array, lengths: np.ndarray) -> None:
        group, step = self._point.version
        self._point = _Point((group, step + 1), self._point.classes, coefficients, lengths)

    def _run(self, function: Callable[[Part, _PartMargins], Array]) -> Array:
        keeper, point = self._keeper, self._point
        work = Pass(
            lambda part, labels: function(part, keeper.margins(part, point, labels)), needs="rows", is_pinned=True
        )
        return self.X.collect(self.X.run(work, [self._labels]))

    def loss_and_gradient(self) -> Array:
        """Return each class's negative gradient of the loss, and two more rows: the loss, and the
        sum of the weights.
        """
        bias = self.bias

        def step(part: Part, margins: _PartMargins) -> Array:
            pull = evaluated(lambda costs, slack: costs * np.maximum(slack, 0), margins.costs, margins.slack)
            loss = column_dots(pull, margins.slack)
            assign(pull, lambda pull, signs: 2 * signs * pull, pull, margins.signs)
            gradient = part.product(lambda X: part.backend.multiply(X, pull).T, 0, pull.shape[1], check=False)
            rows = (
                evaluated(np.multiply, sums_of_columns(pull), bias),
                loss,
                sums_of_columns(margins.hessian_weights(np.float64)),
            )
            return joined([cast(gradient, np.float64), *(row[None] for row in rows)])

        return self._run(step)

    def hessian_product(self, table: Array, scale: float | None = None) -> Array:
        """Compute `Y.T @ (weights * (Y @ table))` in the table's dtype, with each class's weights for its column.

        With a `scale`, all columns take that times the sum of all classes' weights.
        """
        bias = self.bias
        if bias != 1:
            assign((table := row_major(table))[-1], np.multiply, table[-1], bias)

        def step(part: Part, margins: _PartMargins) -> Array:
            if scale is None:
                return normal_product_of_part(part, table, margins.hessian_weights(table.dtype))
            weights = margins.hessian_weights(np.float64) @ part.put(np.full((len(margins.classes), 1), scale))
            return normal_product_of_part(part, table, cast(weights, table.dtype))

        product = self._run(step)
        if bias != 1:
            assign(product[-1], np.multiply, product[-1], bias)
        return product

    def weights_and_signs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the samples' weights in each class's Hessian, and their signs. X is in the host's memory."""
        kept = (_moved_on(entries["margins"], self._point) for entries in self._keeper.store.all_here(self.X))
        parts = list(filter(None, kept))
        weights = np.vstack([margins.hessian_weights(np.float64) for margins in parts])
        return weights, np.vstack([margins.signs for margins in parts])

    def line(self, step: Array) -> Callable[[np.ndarray], Array]:
        """Return a function that gives `_along_line` for any lengths of that step. Only its first call reads X."""
        bias, store, is_known = self.bias, self._keeper.store, False

        def at(lengths: np.ndarray) -> Array:
            def on_part(part: Part, margins: _PartMargins) -> Array:
                if margins.change is None:
                    margins.weights, margins.change = None, _signed_scores(part, margins.signs, step, bias)
                return _along_line(margins, lengths)

            nonlocal is_known
            if is_known and (parts := store.all_here(self.X)):
                return self.X.collect(add(*(_along_line(entries["margins"], lengths) for entries in parts)))
            is_known = True
            return self._run(on_part)

        return at
