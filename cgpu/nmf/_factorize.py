"""Separable NMF from end to end: select the anchors, then fit the weights."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import dataclass, field, replace
from typing import Any, Generic, overload

import numpy as np

from cgpu._base.arguments import check_flag, resolve_seed
from cgpu._base.exports import Exported
from cgpu._base.types import Array, BackendName, Floats, HostMatrix, Indices, MatrixLike, Result, Seed
from cgpu._passes import as_result, between_passes
from cgpu._passes.dense.formulas import cast, evaluated
from cgpu._passes.homes.kronecker import Kronecker
from cgpu._passes.iteration import Status, solve
from cgpu._passes.products import columns
from cgpu._passes.views.units import in_own_unit

from ._anchors.cloud import CompressionName
from ._anchors.selection import SelectionName, Settings, select
from ._anchors.smooth import median_factors
from ._data import Data, run_on_data
from ._solvers.losses import FROBENIUS
from ._solvers.problem import NMFProblem, checked_problem
from ._solvers.samples import Samples
from ._solvers.weights import fit_weights


@dataclass(frozen=True, eq=False)
class Factorization(Exported, Generic[Result]):
    """``X ≈ W @ H``, for X of shape (n, d).

    Parameters
    ----------
    anchors : ndarray of shape (k,)
        Indices of columns of X. Shorter than the k asked for, with a warning, if X has no more.
    W : array of shape (n, k)
        ``X[:, anchors]``, dense; with ``selection="smooth"``, medians; with `refine`, any nonnegative
        factors. For a `Kronecker` it stays implicit, unless refined.
    H : array of shape (k, d)
        Nonnegative.
    relative_error : float
        ‖X − WH‖/‖X‖ in the Frobenius norm.
    votes : ndarray of shape (d,)
        How often each column was the extreme of a random projection.
    seed : int
        Repeats the run.
    sweeps : int
        Of the refinement; 0 without it.
    converged : bool
        False if the refinement was stopped at `max_iter`.
    """

    anchors: Indices
    W: Result = field(repr=False)
    H: Result = field(repr=False)
    relative_error: float
    votes: Indices = field(repr=False)
    seed: int
    sweeps: int = 0
    converged: bool = True


def _settings_for(X: Any, settings: Settings) -> Settings:
    if not isinstance(X, Kronecker):
        return settings
    if settings.selection == "smooth":
        raise ValueError("selection='smooth' needs explicit columns, which a Kronecker lacks; use 'auto'")
    # A Gaussian on the core has exactly the distribution of a Gaussian on the whole product.
    is_hashed = settings.compression == "countgauss"
    return replace(settings, compression="gaussian", nonzeros=None) if is_hashed else settings


def _refined(data: Data, problem: NMFProblem, W: Array) -> tuple[Array, int, bool]:
    """Return W after HALS has started from it, the iterations, and whether they converged.

    The longer side of X stands for the samples, as that is the side along which files and clusters are usually cut.
    """
    X, solver = data.X, problem.loss.solver()
    if problem.sum_to_one or X.shape[0] <= X.shape[1]:
        samples = Samples(data, problem.tol)
        fit = solve(X, solver(samples, problem, W), problem.max_iter)
        W = samples.expanded(fit.result())
    else:
        start = fit_weights(data, W)[0].T
        fit = solve(X, solver(Samples(Data(X.T), problem.tol), problem, start, W), problem.max_iter)
        W = fit.weights_and_losses()[0]
    return cast(W, X.dtype), fit.iterations, fit.status is Status.CONVERGED


def fitted(data: Data, settings: Settings, seed: int, problem: NMFProblem, *, refine: bool) -> Factorization[Array]:
    """Select the anchors, refine them if that is asked for, and fit the weights."""
    refine, sum_to_one = check_flag("refine", refine), check_flag("sum_to_one", problem.sum_to_one)
    X = data.X
    with between_passes(X) if refine else contextlib.nullcontext():
        chosen = select(data, settings, seed, want_votes=True, only_a_start=refine)
        W = median_factors(data, chosen.groups) if chosen.groups else columns(X, chosen.anchors)
        sweeps, converged = 0, True
        if refine:
            W, sweeps, converged = _refined(data, problem, evaluated(np.maximum, W, 0))
        H, error = fit_weights(data, W, sum_to_one=sum_to_one)
    W = in_own_unit(as_result(X, W), data.unit, X.name)
    return Factorization(chosen.anchors, W, as_result(X, H), error, chosen.votes, chosen.seed, sweeps, converged)


def find_anchors(
    X: MatrixLike, k: int | None = None, selection: SelectionName = "auto", compression: CompressionName = "countgauss",
    projections: int | None = None, seed: Seed = None, backend: BackendName | None = None, *,
    nonzeros: int | None = None,
) -> Indices:  # fmt: skip
    """Find the anchors that `factorize` would give for the same arguments, without fitting any weights.

    Parameters
    ----------
    X : array-like or sparse matrix, of shape (n, d)
        Nonnegative, apart from noise.
    k, selection, compression, projections, seed, backend, nonzeros : optional
        As for `factorize`.

    Returns
    -------
    ndarray of shape (k,)
        Indices of columns of X.
    """
    settings = _settings_for(X, Settings(k, selection, compression, projections, nonzeros))
    seed = resolve_seed(seed)
    return run_on_data(
        lambda data: select(data, settings, seed, want_votes=False).anchors, X, backend, settings.k, by_core=True
    )


@overload
def factorize(
    X: HostMatrix, k: int | None = ..., selection: SelectionName = ..., compression: CompressionName = ...,
    projections: int | None = ..., seed: Seed = ..., backend: BackendName | None = ..., *, nonzeros: int | None = ...,
    refine: bool = ..., sum_to_one: bool = ..., tol: float = ..., max_iter: int = ...,
) -> Factorization[Floats]: ...  # fmt: skip
@overload
def factorize(
    X: MatrixLike, k: int | None = ..., selection: SelectionName = ..., compression: CompressionName = ...,
    projections: int | None = ..., seed: Seed = ..., backend: BackendName | None = ..., *, nonzeros: int | None = ...,
    refine: bool = ..., sum_to_one: bool = ..., tol: float = ..., max_iter: int = ...,
) -> Factorization[Array]: ...  # fmt: skip
def factorize(
    X: MatrixLike, k: int | None = None, selection: SelectionName = "auto", compression: CompressionName = "countgauss",
    projections: int | None = None, seed: Seed = None, backend: BackendName | None = None, *,
    nonzeros: int | None = None, refine: bool = False, sum_to_one: bool = False, tol: float = 1e-4,
    max_iter: int = 500,
) -> Factorization[Array]:  # fmt: skip
    """Separable nonnegative matrix factorisation: find k columns of X whose cone holds the rest.

    Parameters
    ----------
    X : array-like or sparse matrix, of shape (n, d)
        Nonnegative, apart from noise.
    k : int, optional
        The number of anchors. By default it is read from the votes.
    selection : {"auto", "votes", "spa", "xray", "smooth"}
        How the anchors are picked. "auto" keeps the best of several ways, and "smooth" suits noisy spectra.
    compression : {"countgauss", "gaussian", "power", "qr", None}
        The sketch in which they are looked for. None looks in X itself.
    projections : int, optional
        The rows of the sketch, and the number of directions that vote. By default it follows from k.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Fixes the random draws. None takes a new one.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes. By default it is as `cgpu.configure` or ``CGPU_BACKEND`` says; or else "cuda" for input on a
        GPU, "numpy" for a small job, and "numba" for the rest.
    nonzeros : int, optional
        For "countgauss", as for `cgpu.CountGauss`. A sketch that merges anchors is replaced by a Gaussian in any
        case; 8 or more make that second pass unlikely.
    refine : bool
        Go on from the anchors to a general NMF, for data that is not separable, such as text.
    sum_to_one : bool
        Each column of H sums to one, as abundances do.
    tol : float
        The refinement stops when no component's direction changes by more than 4·tol radians per iteration.
    max_iter : int
        The most iterations of the refinement. It warns if it stops there.

    Returns
    -------
    Factorization
        The anchors, both factors, and the error.

    Examples
    --------
    >>> X = np.array([[1.0, 0.5, 0.0], [0.0, 0.5, 1.0], [1.0, 1.0, 1.0]])
    >>> sorted(factorize(X, seed=0).anchors.tolist())
    [0, 2]
    """
    settings = Settings(k, selection, compression, projections, nonzeros)
    seed = resolve_seed(seed)
    stays_implicit = isinstance(X, Kronecker) and not refine
    if stays_implicit:
        settings = _settings_for(X, settings)
    problem = replace(checked_problem(FROBENIUS, tol, max_iter), sum_to_one=sum_to_one)
    fit = functools.partial(fitted, settings=settings, seed=seed, problem=problem, refine=refine)
    result = run_on_data(fit, X, backend, settings.k, fits=bool(refine), by_core=stays_implicit)
    return replace(result, W=X[:, result.anchors]) if isinstance(X, Kronecker) and stays_implicit else result
