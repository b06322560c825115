"""Escapes from a local optimum that lacks a rare component, by giving up one of two that are nearly alike.

A swap merges the two components whose merging costs least, and starts the free one from the samples that fit worst for
their size. It is tried only if those samples' excess loss could pay for the merger, and kept only if the loss falls.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cgpu._base.matrix import Sparse, to_host
from cgpu._base.types import Array
from cgpu._passes import Pass
from cgpu._passes.dense.blocks import downloaded, overlaps, sums_of_columns, times_small
from cgpu._passes.dense.formulas import cast, evaluated, joined, total
from cgpu._passes.iteration import Status, solve
from cgpu._passes.sampling import chosen_rows

from .fit import Fit
from .stopping import WINDOW

_FEWEST_SAMPLES = 30  # to tell the usual misfit from a large one
_FAR, _ROUNDS = 3.0, 3  # deviations of the misfit's logarithm, and rounds of leaving out the samples beyond them
_FAR_BY_CHANCE = 0.002  # the share of the samples that lie so far out when nothing is lacking
_LEAST_SPREAD = 0.02
_EXAMINED = 32  # of the worst samples, among which a group is looked for
_ALIKE = 0.5  # of the best cosine between a sample's residual and another's
_HOPE = 0.5  # of the merger's cost, which the estimated gain must reach
_LONGEST_TRIAL, _WINDOWS_AHEAD = 4 * WINDOW, 0.5
_LEAST_GAIN = 1e-5  # of the objective


class _Misfits(NamedTuple):
    rows: np.ndarray
    """The samples whose loss is far above that of others of their size, worst first."""
    excess: np.ndarray
    """Of their losses over the usual, less the share that chance explains."""


def _misfits(losses: Array, masses: Array) -> _Misfits:
    """Find the samples that fit worst for their size.

    The usual loss is a quadratic in the mass, on logarithmic scales.
    """
    counts = evaluated(lambda loss, mass: (loss > 0) & (mass > 0), losses, masses, dtype=np.float64)
    if (used := total(np.positive, counts)) < _FEWEST_SAMPLES:
        return _Misfits(np.zeros(0, int), np.zeros(0))
    y, x = (
        evaluated(lambda value, counts: np.log(np.where(counts > 0, value, 1)), each, counts)
        for each in (losses, masses)
    )
    x = evaluated(np.subtract, x, total(np.positive, x) / used)
    table, is_usual = (
        joined([each[:, None] for each in (np.ones_like(x), x, evaluated(np.square, x), y)], axis=1),
        counts,
    )
    for _ in range(_ROUNDS):
        gram = overlaps(table, evaluated(np.multiply, table, is_usual[:, None]))
        coefficients = np.append(-np.linalg.lstsq(gram[:3, :3], gram[:3, 3], rcond=1e-10)[0], 1)
        spread = max(np.sqrt(max(coefficients @ gram @ coefficients, 0) / gram[0, 0]), _LEAST_SPREAD)
        residuals = times_small(table, coefficients[:, None])[:, 0]
        is_usual = evaluated(
            lambda residual, counts, limit: counts * (abs(residual) < limit), residuals, counts, _FAR * spread
        )
    rows = np.flatnonzero(
        evaluated(
            lambda residual, counts, limit: counts * residual > limit, residuals, counts, _FAR * spread, dtype=bool
        )
    )
    rows, residuals, losses = to_host(rows), to_host(residuals[rows]), to_host(losses[rows])
    order = np.argsort(-residuals, kind="stable")
    beyond_chance = max(0.0, 1 - _FAR_BY_CHANCE * used / max(1, len(rows)))
    return _Misfits(rows[order], beyond_chance * (losses * -np.expm1(-residuals))[order])


def _cheapest_merger(fit: Fit, weights: Array, components: Array) -> tuple[int, int, float]:
    """Return the two components that are best replaced by one, and a lower estimate of the loss of
    any one component.
    """
    samples, loss, grams = fit.samples, fit.problem.loss, []
    for factor, masses in ((weights, samples.data.column_masses[:, None]), (components, samples.feature_masses)):
        grams.append(overlaps(factor, evaluated(np.multiply, factor, loss.curvatures(masses, samples.data.mass))))
    # In this metric the loss is half a squared distance, so dropping a direction costs half its squared singular value.
    sizes = np.diagonal(grams[0]) * np.diagonal(grams[1])
    determinants = np.prod([np.maximum(np.outer(d := np.diagonal(gram), d) - gram**2, 0) for gram in grams], axis=0)
    traces = sizes[:, None] + sizes + 2 * grams[0] * grams[1]
    costs = determinants / np.where(traces, traces, 1) + np.diag(np.full(len(sizes), np.inf))
    kept, freed = sorted(np.unravel_index(costs.argmin(), costs.shape), key=lambda j: -sizes[j])
    return int(kept), int(freed), max(float(np.linalg.eigvals(grams[0] @ grams[1]).real.min()), 0) / 2


def _group_profile(fit: Fit, misfits: _Misfits, weights: Array, components: np.ndarray) -> np.ndarray:
    """Return the mean of the badly fitted samples whose residuals are alike, with a row for each of the solver's
    features.
    """
    samples, order = fit.samples, np.argsort(misfits.rows[:_EXAMINED])
    rows, excess = misfits.rows[order], misfits.excess[order]
    X = chosen_rows(samples.data.X.T, rows).run(Pass(lambda part: part.matrix.map_arrays(to_host)))
    X = samples.only_used(X.to_scipy() if isinstance(X, Sparse) else X.values)
    used = np.flatnonzero(np.asarray(X.sum(axis=0)))
    values = (X[:, used].toarray() if samples.X.sparse else X[:, used]).astype(np.float64)
    scales = fit.problem.loss.curvatures(to_host(samples.feature_masses)[used, 0], samples.data.mass) ** 0.5
    residuals = np.maximum(values - to_host(weights[samples.X.collect(rows)]) @ components[used].T, 0) * scales
    residuals /= np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), np.finfo(float).tiny)
    cosines = residuals @ residuals.T
    np.fill_diagonal(cosines, 0)
    centre = int((np.square(cosines) @ excess).argmax())
    members = np.append(np.flatnonzero(cosines[centre] > _ALIKE * cosines[centre].max()), centre)
    profile = np.zeros(len(components))
    profile[used] = values[members].mean(axis=0)
    return profile


def _proposal(fit: Fit) -> Fit | None:
    """Return a fit that starts from the most promising swap, or None if no swap is promising."""
    samples, components = fit.samples, cast(fit.result(), np.float64)
    weights, losses = fit.weights_and_losses()
    misfits = _misfits(losses, samples.data.column_masses)
    if not misfits.excess.any():
        return None
    kept, freed, cost = _cheapest_merger(fit, weights, components)
    if misfits.excess.sum() < _HOPE * cost:
        return None
    H, (of_weights, of_components) = (
        to_host(components).copy(),
        downloaded(sums_of_columns(weights), sums_of_columns(components)),
    )
    profile, masses = _group_profile(fit, misfits, weights, H), of_weights * of_components
    pair, mixing = [kept, freed], np.eye(len(masses))
    if not (masses[kept] and profile.any()):
        return None
    H[:, kept] = H[:, pair] @ of_weights[pair] * (of_components[kept] / masses[pair].sum())
    mixing[freed] = np.eye(len(masses))[kept] * (of_components[freed] / of_components[kept])
    H[:, freed] = fit.problem.loss.from_samples(profile[:, None], to_host(samples.feature_masses))[:, 0]
    H[:, freed] *= of_components[kept] / H[:, freed].sum()
    trial = type(fit)(samples, fit.problem, H, is_near=True)
    trial.continue_from(fit, mixing)
    return trial


def _overtakes(trial: Fit, rival: Fit, most_iterations: int) -> bool:
    """Run the trial for as long as its rate of progress promises to take it below its rival's objective."""
    goal, before = (1 - _LEAST_GAIN) * rival.objective, np.inf
    for limit in range(WINDOW, most_iterations + 1, WINDOW):
        solve(trial.samples.X, trial, limit, is_trial=True)
        if trial.objective < goal:
            return True
        if trial.objective - goal > _WINDOWS_AHEAD * (before - trial.objective):
            break
        before = trial.objective
    return False


def after_swaps(fit: Fit) -> Fit:
    """Return the fit, which has run until it stopped, or a better one. It gives no warning if that did not converge."""
    problem, k = fit.problem, fit.components.current.shape[1]
    for _ in range(k if k > 1 and problem.tol and problem.max_iter > _LONGEST_TRIAL else 0):
        if (trial := _proposal(fit)) is None or not _overtakes(trial, fit, _LONGEST_TRIAL):
            break
        fit = solve(fit.samples.X, trial, problem.max_iter, is_trial=True)
        if fit.status is not Status.CONVERGED:  # any further trial would gain from its iterations alone
            break
    return fit
