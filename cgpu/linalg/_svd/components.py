"""Principal components and latent semantic analysis: the fits, and the scores of new samples."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from cgpu._base.matrix import spans, to_host
from cgpu._base.types import Array
from cgpu._passes import Home, Part, Pass, Rows, as_result, derived
from cgpu._passes.dense.blocks import like, random_columns
from cgpu._passes.dense.formulas import evaluated
from cgpu._passes.products import times
from cgpu._passes.statistics import moments
from cgpu._passes.views.adjusted import Bounds, adjusted
from cgpu._passes.views.centred import Centre, Centred
from cgpu._passes.views.standardised import Standardised, column_variances, standardised
from cgpu._passes.views.units import in_own_unit, in_safe_unit
from cgpu.linalg._accuracy import norms

from .directions import working_precision
from .front import checked_tolerance, to_tolerance

FIRST_GUESS = 32  # of the number of components that explain a given fraction
_RESOLVED = 32  # roundoffs of the largest singular value, below which the SVD resolves nothing
_DATA_ROUNDINGS = 8  # that a feature's variation may have suffered before it came here
_UNEVEN = 1e6  # the largest variance of a feature over the k-th, beyond which float32 cannot resolve the k-th
_TRUSTED_REST = 20  # errors of the explained variance; a smaller rest is measured directly
_MOST_EXACT_PROBES, _RANDOM_PROBES, _PROBES_AT_ONCE = 1024, 256, 64


@dataclass(frozen=True)
class Components:
    """In the user's units and in X's dtype. All but the scores are on the host."""

    components: np.ndarray
    singular_values: np.ndarray
    variances: np.ndarray
    ratios: np.ndarray
    """Of the variances to the total. It is zero for a component that is only rounding."""
    scores: Array | None = None


class Standardisation(NamedTuple):
    """How a sample is prepared for the components: it is clipped to the bounds, centred, and then scaled."""

    means: np.ndarray
    scales: np.ndarray | None = None
    bounds: np.ndarray | None = None

    def of_dense(self, samples: np.ndarray) -> np.ndarray:
        centred = (samples if self.bounds is None else np.clip(samples, *self.bounds)) - self.means
        return centred if self.scales is None else centred / self.scales


@dataclass(frozen=True)
class PCAResult:
    found: Components
    standardisation: Standardisation
    noise_variance: float


class PCAOptions(NamedTuple):
    wanted: int | float | Literal["mle"]
    """A number of components, or a fraction of the variance."""
    tol: float
    seed: int
    scale: bool
    max_value: float | None
    whiten: bool
    with_scores: bool


def _tolerance_for(X: Home, tol: float, squares: np.ndarray, k: int) -> float:
    """Return the tolerance, or one that makes the solver work in float64 if a few features dwarf the others."""
    sizes = np.sort(squares[squares > 0])[::-1][:k] if X.dtype == np.float32 else squares[:0]
    return checked_tolerance(0) if len(sizes) and sizes[0] > _UNEVEN * sizes[-1] else tol


def _rows(V: Array, dtype: np.dtype) -> np.ndarray:
    """Return V's columns as rows. They are in Fortran order, in which a sparse sample reads only its own features."""
    return np.ascontiguousarray(to_host(V), dtype).T


def _variances(values: np.ndarray, unit: float, dtype: np.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):  # the squares of extreme data are beyond its dtype
        return (values * unit * unit).astype(dtype)


def latent_components(X: Home, k: int, tol: float, seed: int) -> Components:
    """Return the leading singular vectors of X as it is, with the scores."""
    X, unit, sums = in_safe_unit(X)
    U, values, V = to_tolerance(X, None, k, _tolerance_for(X, tol, sums.squared_norms, k), seed)
    if X.shape[0] < X.shape[1]:  # there `U * values` would agree with a later product only to `tol`
        scores = times(X, V)
    else:
        scores = evaluated(np.multiply, U := X.collect(U), like(U, values[:k]))
    with derived(X, scores) as own:
        variances = column_variances(own, moments(own))
    ratios = (variances / (column_variances(X, sums).sum() or 1)).astype(X.dtype)
    values, scores = (in_own_unit(each, unit, "X") for each in (values[:k].astype(X.dtype), as_result(X, scores)))
    return Components(_rows(V, X.dtype), values, _variances(variances, unit, X.dtype), ratios, scores)


def _prepared(X: Home, options: PCAOptions) -> tuple[Standardised, np.ndarray, np.ndarray | None]:
    """Return X for the solver, the means of its features after any clipping, and the bounds of that."""
    found, n = standardised(X, center=True, scale=options.scale), X.shape[0]
    means = found.means.shift + found.means.remainder
    if options.max_value is None:
        return found, means, None
    assert found.deviations is not None
    deviations = np.where(found.is_constant, 1, found.deviations * math.sqrt(n / (n - 1)))
    reach = options.max_value * deviations * ~found.is_constant
    bounds = np.array([means - reach, means + reach], X.dtype)
    found = standardised(adjusted(X, 0 * means, 1 / deviations, tuple(bounds)), center=True, scale=False)
    means = (found.means.shift + found.means.remainder) * deviations + np.clip(0, *bounds)
    return found._replace(deviations=deviations), means, bounds


def _squares_outside(X: Home, centre: Centre, V: np.ndarray, seed: int) -> float:
    """Return the squared norm of the centred X outside V's span, without cancellation.

    For a wide X it is an estimate.
    """
    d, basis, A, total = len(V), np.linalg.qr(V.astype(np.float64))[0], Centred(X, centre), 0.0
    if d <= _MOST_EXACT_PROBES:
        probes = np.eye(d)
    else:
        probes = to_host(random_columns(X, (d, _RANDOM_PROBES), np.dtype(np.float64), seed)) / math.sqrt(_RANDOM_PROBES)
    for left, right in spans(probes.shape[1], _PROBES_AT_ONCE):
        block = probes[:, left:right]
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        total += float(moments(derived(X, A.times(X.collect(block), "lazy"))).squared_norms.sum())
    return total


def _is_rounding(
    X: Home, rows: np.ndarray, values: np.ndarray, tol: float, means: np.ndarray, centre: Centre
) -> np.ndarray:
    """Tell which components are below what the solver resolves, or within the rounding of the
    features that they span.
    """
    (n, d), sizes = X.shape, np.hypot(means, _DATA_ROUNDINGS * np.sqrt(centre.variances))
    of_data = (
        np.finfo(X.dtype).eps
        * (1 + math.sqrt(d / n))
        * np.array([norms(row[:, None] * sizes[:, None])[0] for row in rows])
    )
    of_solver = _RESOLVED * np.finfo(working_precision(X.dtype, tol)).eps * values[:1]
    return values <= np.maximum(of_solver, of_data * math.sqrt(n - 1))


def _count(options: PCAOptions, values: np.ndarray, energy: float, unit: float, shape: tuple[int, int]) -> int:
    if isinstance(options.wanted, int):
        return options.wanted
    if isinstance(options.wanted, float):
        return min(len(values), int(np.searchsorted(np.cumsum(np.square(values)), energy, side="right")) + 1)
    from sklearn.decomposition._pca import _infer_dimension

    return int(_infer_dimension(np.square(values * unit) / (shape[0] - 1), shape[0])) if shape[1] > 1 else 1


def principal_components(given: Home, options: PCAOptions) -> PCAResult:
    """Fit a PCA. X has at least two samples, and at least as many singular values as are wanted."""
    (X, unit, centre, _, scales, is_constant), means, bounds = _prepared(given, options)
    assert centre
    n, most, wanted = X.shape[0], min(X.shape), options.wanted
    total = centre.variances.sum() * n
    energy = wanted * total if isinstance(wanted, float) else 0
    k = max(1, wanted) if isinstance(wanted, int) else most if wanted == "mle" else min(FIRST_GUESS, most)
    tol = _tolerance_for(X, options.tol, centre.variances, k)
    U, values, V = to_tolerance(X, centre, k, tol, options.seed, energy=energy)
    values = values[: _count(options, values, energy, unit, X.shape)]
    k, V = len(values), to_host(V)

    rest, precision = total - np.square(values).sum(), np.finfo(working_precision(X.dtype, tol)).eps
    if 0 < k < most and rest < _TRUSTED_REST * max(tol, 1e4 * precision) * total:
        rest = _squares_outside(X, centre, V[:, :k], options.seed)
    noise = max(0, rest) / ((n - 1) * (most - k)) if k < most else 0

    rows, divisors = _rows(V[:, :k], X.dtype), unit if scales is None else scales * unit
    # A constant feature has no part in a component, and a trace of one that holds a fill value would swamp a score.
    rows[np.ix_(values > _RESOLVED * precision * values[:1], is_constant)] = 0
    is_rounding = _is_rounding(X, rows, values, tol, means / divisors, centre)
    found = Components(
        rows, in_own_unit(values.astype(X.dtype), unit, "X"), _variances(np.square(values) / (n - 1), unit, X.dtype),
        (np.where(is_rounding, 0, np.square(values)) / (total or 1)).astype(X.dtype),
    )  # fmt: skip
    standardisation = Standardisation(means, scales, bounds)
    if options.with_scores:
        deviations = np.where(is_rounding, 0, found.singular_values / math.sqrt(n - 1))
        if n < X.shape[1] or not k:  # there `U * values` would agree with a later product only to `tol`
            scores = principal_scores(given, rows, standardisation, deviations, whiten=options.whiten)
        else:
            gains = _whitening_gains(deviations) if options.whiten else np.ones(k)
            U = as_result(given, U[:, :k])
            scores = evaluated(np.multiply, U, like(U, found.singular_values * gains))
        found = replace(found, scores=scores)
    return PCAResult(found, standardisation, float(_variances(np.array(noise), unit, np.dtype(float))))


def _whitening_gains(deviations: np.ndarray) -> np.ndarray:
    """Compute the factors that whiten the scores.

    A component that is only rounding is left out, rather than magnified.
    """
    return np.divide(1, deviations, out=np.zeros(len(deviations)), where=deviations > 0, dtype=np.float64)


def principal_scores(
    X: Home, components: np.ndarray, standardisation: Standardisation, deviations: np.ndarray | None, *, whiten: bool
) -> Array:
    """Return the standardised samples times the components.

    `deviations` are those of the scores, where they are known.
    """
    k, (means, scales, bounds) = len(components), standardisation
    if not k:
        return as_result(X, np.empty((X.shape[0], 0)))
    clipping: Bounds = () if bounds is None else tuple(np.asarray(bounds, X.dtype))
    means = means - np.clip(0, *clipping) if clipping else means  # the clipped view keeps zeros as they are
    shift, table, factors = None, components.T, None if scales is None else 1 / scales
    # Subtracting a large mean after the product would cancel. Such a feature has few zeros, so it is shifted first.
    if (
        deviations is not None
        and (is_large := np.abs(means if factors is None else means * factors) > norms(deviations[:, None])).any()
    ):
        shift = np.where(is_large, means, 0).astype(X.dtype)
        means = means - shift
    offset = components @ (means if factors is None else means * factors).astype(components.dtype, copy=False)
    if factors is not None and (X.passes_are_costly or X.matrix.values.size >= table.size):  # scale the smaller
        table, factors = table * factors[:, None].astype(table.dtype), None
    if clipping or shift is not None or factors is not None:
        X = adjusted(X, np.zeros(X.shape[1]) if shift is None else shift, factors, clipping)
    gains = _whitening_gains(deviations) if whiten and deviations is not None else np.ones(k)

    def finish(part: Part) -> Array:
        products = part.matrix.values
        return evaluated(
            lambda products, offset, gain: (products - offset) * gain,
            products,
            part.put(offset),
            part.put(gains),
            dtype=products.dtype,
        )

    products = times(X, table, "lazy")
    return as_result(X, derived(X, products).run(Pass(finish, Rows(0, k, products.dtype))))
