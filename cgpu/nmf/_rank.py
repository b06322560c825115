"""Chooses the number of components by the error on data that the fit did not see."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from cgpu._base.arguments import check_counts, resolve_seed
from cgpu._base.exports import Exported
from cgpu._base.faults import Location
from cgpu._base.matrix import Matrix, spans, to_host
from cgpu._base.types import BackendName, Floats, Indices, MatrixLike, Seed
from cgpu._passes import Home, Part, Pass, derived
from cgpu._passes.entry import as_real_matrix
from cgpu._passes.homes.rewritten import rewritten
from cgpu._passes.iteration import solve_all
from cgpu._passes.rows import canonical
from cgpu._passes.sampling import chosen_rows
from cgpu._passes.statistics import stored_entries

from ._data import Data
from ._held_out import HeldOutBlocks, Split, Thinning
from ._solvers.fit import most_at_once, step_together
from ._solvers.front import default_fit, run_on_samples
from ._solvers.losses import checked_loss
from ._solvers.problem import NMFProblem
from ._solvers.samples import Samples
from ._solvers.swaps import after_swaps

_MOST_TESTED = 2**23  # entries
_TOL, _MAX_ITER = 1e-4, 200
_ROUNDING = 1e-5  # of the norm of what is held out; errors that are closer count as equal
_CHECKED_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class RankChoice(Exported):
    """What `choose_rank` found.

    Parameters
    ----------
    k : int
        The candidate with the least error. Of several that are equal to rounding, it is the smallest.
    candidates : ndarray of shape (n_candidates,)
        The numbers of components that were tried, in rising order.
    errors : ndarray of shape (n_candidates,)
        For each, the square root of twice the loss on the held-out data.
    seed : int
        Repeats the run.
    """

    k: int
    candidates: Indices
    errors: Floats
    seed: int


def _has_only_integers(X: Home) -> bool:
    def step(part: Part) -> int:
        values = part.matrix.values
        runs = (
            values[slice(*span)] for span in spans(len(values), _CHECKED_AT_ONCE * len(values) // max(1, values.size))
        )
        return sum(int(np.count_nonzero(np.floor(run) < run)) for run in runs) if values.dtype.kind == "f" else 0

    return not X.run(Pass(step))


def _components(data: Data, problem: NMFProblem, sizes: list[int], seed: int) -> list[np.ndarray]:
    """Return the components for each size, as rows. The fits share their passes where those are costly."""
    if not data.total:
        raise ValueError("X has too few nonzero values to hold any out; check that it is the right matrix")
    samples, found = Samples(data, problem.tol), dict[int, np.ndarray]()
    fits = (default_fit(samples, problem, k, seed) for k in sizes)
    at_once = most_at_once(samples, problem.loss, sizes[-1])
    # Too many components rarely converge, and need not.
    for place, fit in solve_all(samples.X, fits, problem.max_iter, at_once, step_together, is_trial=True):
        found[place] = to_host(samples.expanded(after_swaps(fit).result())).T.astype(np.float64)
    return [found[place] for place in range(len(sizes))]


def choose_rank(
    X: MatrixLike, candidates: Iterable[int], *, beta_loss: str | float = "frobenius", seed: Seed = None,
    backend: BackendName | None = None, nan_policy: Literal["raise", "omit"] = "raise",
) -> RankChoice:  # fmt: skip
    """Choose the number of components of an NMF by how well each candidate predicts data that it did not see.

    With the Kullback-Leibler loss and whole counts, a quarter of the counts is held out by binomial thinning.
    Otherwise a quarter of the samples is held out, and each quarter of their features is predicted from the rest.

    Parameters
    ----------
    X : array-like or sparse matrix, of shape (n_samples, n_features)
        The samples, wherever they live.
    candidates : iterable of int
        The numbers of components to try.
    beta_loss : {"frobenius", "kullback-leibler"}
        Counts need the second.
    seed : int, numpy.random.Generator, numpy.random.RandomState or None
        Fixes what is held out, and the starts. None takes a new one.
    backend : {"numpy", "numba", "cuda"}, optional
        What computes, as for `factorize`.
    nan_policy : {"raise", "omit"}
        With "omit", a NaN is a missing value, and is left out of the fits and the errors.

    Returns
    -------
    RankChoice
        The chosen k, and each candidate's error.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(rng.gamma(1, 3, (60, 2)) @ rng.gamma(1, 3, (2, 40)))
    >>> choose_rank(counts, [1, 2, 3], beta_loss="kullback-leibler", seed=0).k
    2
    """
    matrix, sizes, seed = as_real_matrix(X, "X"), check_counts("candidates", candidates), resolve_seed(seed)
    problem = NMFProblem(checked_loss(beta_loss), _TOL, _MAX_ITER)
    if min(matrix.shape) < 2:
        raise ValueError(f"X has shape {matrix.shape}, but holding data out needs two samples and two features")

    def split_and_test(data: Data) -> tuple[Split, Matrix, Home, float]:
        samples = (data.with_missing or data.X).T
        is_thinned = problem.loss.is_for_counts and data.unit == 1 and _has_only_integers(samples)
        most_rows = max(1, _MOST_TESTED * matrix.shape[0] // max(1, stored_entries(samples)))
        split = (Thinning if is_thinned else HeldOutBlocks)(matrix.shape, seed, most_rows)
        test = chosen_rows(samples, split.test_rows())
        return split, canonical(test.matrix.map_arrays(to_host)), derived(test, np.ones((1, 1))), data.unit

    options: tuple[Any, ...] = backend, sizes[-1], problem.loss, len(sizes), nan_policy
    split, test, home, unit = run_on_samples(split_and_test, matrix, *options)
    training = rewritten(matrix, split.for_training, Location(), is_costly=isinstance(split, Thinning))
    fits = run_on_samples(lambda data: _components(data, problem, sizes, seed), training, *options, is_checked=True)
    errors = np.sqrt(2 * np.array(split.losses(home, test, split.test_rows(), problem, fits)))
    size = math.sqrt(np.nansum(np.abs(test.values.astype(np.float64)) ** problem.loss.beta))
    best = int(np.argmax(errors <= errors.min() + _ROUNDING * size))
    return RankChoice(sizes[best], np.array(sizes), errors * math.sqrt(unit) ** problem.loss.beta, seed)
