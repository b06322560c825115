"""Two ways to keep some of X from a fit, and then to measure how well the fit predicts it."""

from __future__ import annotations

import abc
from dataclasses import replace

import numpy as np

from cgpu._base.generator import word, words
from cgpu._base.matrix import Dense, Matrix, Sparse, on_host, to_host
from cgpu._passes import Home, derived
from cgpu._passes.sampling import random_rows

from ._data import Data
from ._solvers.each_sample import total_loss
from ._solvers.front import transformed
from ._solvers.problem import NMFProblem

_HELD_OUT = 0.25  # of the counts, or of the samples
_FOLDS = 4  # of the features
_SUMMED_UP_TO = 64  # a binomial's quantile is found term by term up to this count


class Split(abc.ABC):
    """It goes to Dask's workers."""

    def __init__(self, shape: tuple[int, int], seed: int, most_rows: int) -> None:
        """Plan the split. Fits are judged on at most so many samples, which are held in memory."""
        self._shape, self._seed, self._most_rows = shape, seed, most_rows

    @abc.abstractmethod
    def _for_training(self, X: Matrix, rows: np.ndarray) -> Matrix:
        """Return what the fit sees of those rows, which are on the host."""

    @abc.abstractmethod
    def test_rows(self) -> np.ndarray:
        """Return the samples on which fits are judged."""

    @abc.abstractmethod
    def losses(
        self, X: Home, test: Matrix, rows: np.ndarray, problem: NMFProblem, fits: list[np.ndarray]
    ) -> list[float]:
        """Return the held-out loss of each fit's components.

        `test` has those rows of X, on the host and without repeats.
        """

    def for_training(self, X: Matrix, top: int) -> Matrix:
        found = self._for_training(X.map_arrays(to_host), np.arange(top, top + X.shape[0]))
        return found if on_host(X) else replace(X, values=np.asarray(found.values, like=X.values))


def _data(X: Home, matrix: Matrix) -> Data:
    return Data.omitting_nan(derived(X, matrix.T))


def _binomial_quantiles(counts: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    from scipy.stats import binom

    out, is_large = np.zeros(len(counts)), counts > _SUMMED_UP_TO
    out[is_large] = binom.ppf(uniforms[is_large], counts[is_large], _HELD_OUT)
    places = np.flatnonzero(~is_large)
    counts, rest = counts[places], uniforms[places]
    chances = (1 - _HELD_OUT) ** counts
    for drawn in range(1, _SUMMED_UP_TO + 1):
        goes_on = (rest >= chances) & (counts >= drawn)
        places, counts, rest, chances = places[goes_on], counts[goes_on], (rest - chances)[goes_on], chances[goes_on]
        out[places] = drawn
        chances *= (counts - drawn + 1) / drawn * (_HELD_OUT / (1 - _HELD_OUT))
    return out


class Thinning(Split):
    """Each count goes to the test by its own coin toss. Poisson counts then become two independent matrices.

    Neufeld and others, "Inference after latent variable estimation for single-cell RNA sequencing data" (2024).
    """

    def _for_training(self, X: Matrix, rows: np.ndarray) -> Matrix:
        values = X.values.astype(X.dtype, order="C")
        places = np.flatnonzero((flat := values.reshape(-1)) > 0)
        down, across = (
            divmod(places, X.shape[1]) if isinstance(X, Dense) else (each[places] for each in X.coordinates())
        )
        bits = words(
            word(self._seed, 1), rows[down].astype(np.uint64) * np.uint64(X.shape[1]) + across.astype(np.uint64)
        )
        flat[places] -= _binomial_quantiles(flat[places].astype(np.float64), ((bits >> np.uint64(12)) + 0.5) / 2**52)
        return replace(X, values=values)

    def test_rows(self) -> np.ndarray:
        return random_rows(self._shape[0], min(self._most_rows, self._shape[0]), self._seed)

    def losses(
        self, X: Home, test: Matrix, rows: np.ndarray, problem: NMFProblem, fits: list[np.ndarray]
    ) -> list[float]:
        seen = self._for_training(test, rows)
        unseen, data, losses = replace(seen, values=test.values - seen.values), _data(X, seen), []
        for components in fits:
            weights = transformed(data, problem, components).weights * (_HELD_OUT / (1 - _HELD_OUT))
            losses.append(total_loss(derived(X, unseen), problem.loss, *problem.loss.hedged(weights, components.T)))
        return losses


class HeldOutBlocks(Split):
    """Some samples are kept from the fit. Each quarter of their features is then predicted from the other three.

    Owen and Perry, "Bi-cross-validation of the SVD and the nonnegative matrix factorization" (2009).
    """

    def test_rows(self) -> np.ndarray:
        return random_rows(self._shape[0], max(1, min(self._most_rows, int(_HELD_OUT * self._shape[0]))), self._seed)

    def _for_training(self, X: Matrix, rows: np.ndarray) -> Matrix:
        values, is_held = X.values.astype(X.dtype), np.isin(rows, self.test_rows())
        values[is_held if isinstance(X, Dense) else np.repeat(is_held, np.diff(X.rows))] = 0
        return replace(X, values=values)

    def losses(
        self, X: Home, test: Matrix, rows: np.ndarray, problem: NMFProblem, fits: list[np.ndarray]
    ) -> list[float]:
        folds = np.random.default_rng(self._seed).permutation(self._shape[1]) % _FOLDS
        values, losses = test.to_scipy() if isinstance(test, Sparse) else test.values, np.zeros(len(fits))
        for fold in range(min(_FOLDS, self._shape[1])):
            seen, unseen = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            data, target = Data.omitting_nan(derived(X, values[:, seen].T)), derived(X, values[:, unseen])
            for place, components in enumerate(fits):
                weights = transformed(data, problem, components[:, seen]).weights
                losses[place] += total_loss(
                    target, problem.loss, *problem.loss.hedged(weights, components[:, unseen].T)
                )
        return losses.tolist()
