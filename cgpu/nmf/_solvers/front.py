"""A whole NMF: its start, the iterations, any swaps, and the weights at the end."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cgpu._base.arguments import check_choice
from cgpu._base.faults import NotFinite, warn
from cgpu._base.generator import word
from cgpu._base.matrix import to_host
from cgpu._base.types import Array, BackendName
from cgpu._passes import as_result, between_passes
from cgpu._passes.dense.formulas import cast, evaluated, same, total
from cgpu._passes.iteration import Status, solve
from cgpu._passes.sampling import chosen_rows, random_rows
from cgpu._passes.statistics import missing_counts
from cgpu._passes.views.mapped import mapped
from cgpu.nmf._data import Data, run_on_data, without_nan

from . import starts
from .fit import Fit
from .loss import Loss
from .problem import NMFProblem, Penalty
from .samples import Samples
from .swaps import after_swaps

Result = TypeVar("Result")

_LEAST_SAMPLED = 2**22  # entries of an X whose start is a fit to some of its samples
_SAMPLED_SHARE, _MOST_SAMPLED = 1 / 6, 2**23  # of its samples; entries
_ROUGHER = 2  # the tolerance of that fit, over the whole one's
_SAMPLES_PER_COMPONENT, _FEWEST_PER_COMPONENT = 30, 4  # for such a fit; for a start alone


@dataclass(frozen=True)
class NMFResult:
    """In the user's units, and in X's dtype."""

    weights: Array
    """Where X's results go."""
    components: np.ndarray
    """A row for each, on the host."""
    error: float
    """The square root of twice the loss."""
    iterations: int = 1
    converged: bool = True


class Strengths(NamedTuple):
    """The penalties as scikit-learn takes them."""

    alpha_W: float = 0.0
    alpha_H: float = 0.0
    l1_ratio: float = 0.0

    def added_to(self, problem: NMFProblem, data: Data) -> NMFProblem:
        """Return the problem with these penalties. X is divided by a unit, and each factor by its root."""
        (features, samples), loss_unit = data.X.shape, data.unit ** (problem.loss.beta - 1)

        def penalty(strength: float) -> Penalty:
            l1, l2 = strength * self.l1_ratio / math.sqrt(data.unit), strength * (1 - self.l1_ratio)
            return Penalty(l1 / loss_unit, l2 / loss_unit)

        return replace(
            problem, on_weights=penalty(features * self.alpha_W), on_components=penalty(samples * self.alpha_H)
        )


def _warn_of_unobserved(data: Data, *, of_features: bool) -> None:
    assert data.with_missing
    X = data.with_missing
    for name, home in [("samples", X), ("features", X.T)][: 1 + of_features]:
        if count := int(total(np.greater_equal, missing_counts(home), home.shape[0])):
            warn(f"{count} of the {name} have no observed value, so their factor is zero; remove them from X")


def run_on_samples(
    algorithm: Callable[[Data], Result], X: Any, backend: BackendName | None, k: int, loss: Loss, fits: int,
    nan_policy: str = "raise", *, is_checked: bool = False,
) -> Result:  # fmt: skip
    """Check X, and run the algorithm on its data, which has the samples as columns.

    `k`, the loss and the number of `fits` of both factors only help to choose a backend. An X that `is_checked`
    has had its warnings.
    """
    check_choice("nan_policy", nan_policy, ("raise", "omit"))

    def checked(data: Data) -> Result:
        if data.has_negatives:
            raise ValueError("Negative values in data passed to NMF (input X); shift X, or clip it at zero")
        if data.with_missing and not is_checked:
            _warn_of_unobserved(data, of_features=fits > 0)
        with between_passes(data.X):
            return algorithm(data)

    effort = loss.cost * fits or loss.cost // 2
    try:
        return run_on_data(checked, X, backend, k, fits=effort, transposed=True, omits_nan=nan_policy == "omit")
    except NotFinite as error:
        if " has NaN " not in str(error):
            raise
        raise NotFinite(f"{error}, or pass nan_policy='omit' to leave missing values out of the loss") from None


def error_of(data: Data, loss: Loss, value: float) -> float:
    """Return the square root of twice the loss, in the user's unit."""
    return math.sqrt(2 * value) * math.sqrt(data.unit) ** loss.beta


def _scaled(array: Array, factor: float) -> Array:
    return array if factor == 1 else evaluated(np.multiply, array, factor, dtype=np.float64)


def transformed(data: Data, problem: NMFProblem, components: np.ndarray) -> NMFResult:
    """Return the best weights for a user's components, which are rows. They are not copied, unless X is extreme."""
    share = math.sqrt(data.unit)  # of the unit, which the components take
    if data.unit != 1 and not problem.is_penalised:  # only a penalty depends on it
        share = data.unit if problem.sum_to_one else float(components.max()) or 1
    own = data.X.collect(_scaled(components.T, 1 / share))
    weights, loss = problem.loss.best_weights(data, problem, own, lambda: None)
    weights = as_result(data.X, _scaled(weights, data.unit / share))
    return NMFResult(weights, components, error_of(data, problem.loss, loss))


def subsample(data: Data, rows: np.ndarray) -> Data:
    """Return some of the samples, in memory and in the same unit."""
    X = chosen_rows((data.with_missing or data.X).T, rows).T
    fewer = Data(mapped(X, without_nan) if data.with_missing else X)
    fewer.with_missing = X if data.with_missing else None
    return fewer


def default_fit(samples: Samples, problem: NMFProblem, k: int, seed: int) -> Fit:
    """Return a fit from the loss's own start or, if X is large, from a fit to some of its samples."""
    n, loss = samples.X.shape[0], problem.loss
    affordable = max(n * _MOST_SAMPLED // max(1, samples.entries), _FEWEST_PER_COMPONENT * k)
    count = min(int(n * _SAMPLED_SHARE), affordable)
    is_near = samples.entries >= _LEAST_SAMPLED and count >= _SAMPLES_PER_COMPONENT * k
    count = count if is_near else min(n, affordable)
    if count == n and not samples.X.passes_are_costly:
        return loss.solver()(samples, problem, loss.start(samples, k, seed))
    fewer = Samples(subsample(samples.data, random_rows(n, count, word(seed, n))), problem.tol)
    if not fewer.data.total:
        start = starts.random_components(samples.data, k, np.random.default_rng(seed))
    elif is_near:
        penalty = Penalty(*(each * count / n for each in problem.on_components))
        own = replace(problem, tol=problem.tol * _ROUGHER, on_components=penalty)
        first = solve(fewer.X, default_fit(fewer, own, k, seed), problem.max_iter, is_trial=True)
        start = fewer.expanded(first.result())
    else:
        start = fewer.expanded(loss.start(fewer, k, seed))
    start = start if is_near and problem.is_penalised else starts.of_usual_length(samples.data, start)
    return loss.solver()(samples, problem, start, is_near=is_near)


def _started(
    samples: Samples, problem: NMFProblem, k: int, init: str | None, seed: int, given: list[np.ndarray]
) -> Fit:
    data = samples.data
    if given:
        start = starts.from_given(
            data, *(factor / math.sqrt(data.unit) for factor in given), keeps_zeros=problem.keeps_zeros
        )
    elif init == "random" or not data.total:
        start = starts.at_random(data, k, np.random.RandomState(seed) if seed < 2**32 else np.random.default_rng(seed))
    elif init:
        start = starts.from_svd(data, k, init, seed)
    else:
        fit = default_fit(samples, problem, k, seed)
        return after_swaps(solve(samples.X, fit, problem.max_iter, is_trial=True))
    return problem.loss.solver()(samples, problem, *start)


def factorised(
    data: Data, problem: NMFProblem, k: int, init: str | None, seed: int, given: list[np.ndarray]
) -> NMFResult:
    """Return both factors.

    The start is the `given` components and weights, with k columns each, or else as `init` says.
    """
    samples, root = Samples(data, problem.tol), math.sqrt(data.unit)
    fit = solve(samples.X, _started(samples, problem, k, init, seed, given), problem.max_iter)
    # The components are rounded first, so that the weights are those that `transform` finds.
    components, progress = (
        cast(samples.expanded(fit.result()), data.X.dtype),
        (fit.iterations, fit.status is Status.CONVERGED),
    )
    if problem.keeps_zeros and not given[1].all():
        weights, losses = fit.weights_and_losses()
        loss = total(same, losses)
    else:
        weights, loss = problem.loss.best_weights(data, problem, components, lambda: fit.weights_and_losses()[0])
    components = np.asarray(to_host(_scaled(components, root)).T, data.X.dtype)
    return NMFResult(
        as_result(data.X, _scaled(weights, root)), components, error_of(data, problem.loss, loss), *progress
    )
