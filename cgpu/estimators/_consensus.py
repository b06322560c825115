from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from cgpu._base.arguments import check_choice, check_count
from cgpu._base.faults import warn
from cgpu._base.types import Array, BackendName, Floats, Indices, MatrixLike, Seed
from cgpu._passes import as_result
from cgpu._passes.dense.formulas import evaluated
from cgpu.nmf._data import Data
from cgpu.nmf._solvers.consensus import Consensus, chosen, consensus_for
from cgpu.nmf._solvers.front import best_weights
from cgpu.nmf._solvers.passes import Sides
from cgpu.nmf._solvers.problem import COLUMNS, NMFProblem, checked_problem

from ._common import Estimator, keeping_row_names, seed_from, validated, weights_times
from ._general_nmf import LOSSES, run_on_samples


def _in_own_unit(data: Data, weights: Array) -> Array:
    return as_result(data.X, evaluated(np.multiply, weights, data.unit, dtype=np.float64))


@keeping_row_names
class ConsensusNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """The components that recur over many random restarts of NMF, and the number of them that the data supports.

    The restarts run side by side, and share their passes over X. Their components are clustered, strays are left out,
    and the weights are fitted again to the clusters' medians.

    Parameters
    ----------
    n_components : int, or several
        Of several, it takes the largest whose stability is within 0.02 of the best.
    n_init : int
        The restarts for each number of components.
    beta_loss : {"frobenius", "kullback-leibler"}
        Counts need the second.
    tol, max_iter, backend, random_state : optional
        As for `NMF`.

    Attributes
    ----------
    components_ : ndarray of shape (k, n_features)
        The chosen consensus. Each component sums to one.
    n_components_ : int
        The number that was chosen.
    candidates_ : ndarray of shape (n_candidates,)
        The numbers that were tried, in rising order.
    stability_ : ndarray of shape (n_candidates,)
        For each, the silhouette of all restarts' components. It is 1 where every restart finds the same.
    errors_ : ndarray of shape (n_candidates,)
        For each, the error of its consensus, as in `NMF`'s `reconstruction_err_`.
    reconstruction_err_ : float
        That of the chosen one.
    n_iter_ : int
        The most sweeps that one of its restarts took.

    References
    ----------
    Kotliar and others, "Identifying gene expression programs of cell-type identity and cellular activity with
    single-cell RNA-Seq", eLife 8 (2019).

    Examples
    --------
    >>> X = np.kron(np.eye(3), np.ones((10, 4)))
    >>> ConsensusNMF([2, 3], n_init=8, random_state=0).fit(X).n_components_
    3
    """

    components_: Floats
    candidates_: Indices
    stability_: Floats
    errors_: Floats

    def __init__(
        self, n_components: int | Iterable[int], *, n_init: int = 20, beta_loss: str | float = "frobenius",
        tol: float = 1e-4, max_iter: int = 500, backend: BackendName | None = None, random_state: Seed = None,
    ) -> None:  # fmt: skip
        self.n_components = n_components
        self.n_init = n_init
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.backend = backend
        self.random_state = random_state

    def _problem(self) -> NMFProblem:
        if not np.isscalar(self.beta_loss) or self.beta_loss not in LOSSES:
            check_choice("beta_loss", self.beta_loss, ("frobenius", "kullback-leibler"))
        return checked_problem(LOSSES[self.beta_loss], self.tol, self.max_iter)

    def _candidates(self) -> list[int]:
        given = self.n_components
        sizes = sorted({check_count("n_components", k) for k in (given if isinstance(given, Iterable) else [given])})
        if not sizes:
            raise ValueError("n_components is empty; give one number, or several")
        return sizes

    def fit_transform(self, X: MatrixLike, y: object = None) -> Array:
        """Find the consensus, and return the weights of every sample.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.
        y : None
            Not used.

        Returns
        -------
        array of shape (n_samples, k)
            The weights, dense and where X lives.
        """
        problem, sizes, restarts = self._problem(), self._candidates(), check_count("n_init", self.n_init, least=2)
        X, seed = validated(self, X, reset=True), seed_from(self.random_state)

        def fit(data: Data) -> tuple[list[Consensus], int, float]:
            if not data.total:
                raise ValueError("X is all zeros, so it has no components; check that it is the right matrix")
            sides, found = Sides(data, problem.tol), list[Consensus]()
            for k in sizes:
                found.append(consensus_for(sides, problem, k, restarts, seed))
                best = chosen(sizes, [each.stability for each in found])
                # A later k can only take the place of the best so far, so the others' weights are not kept.
                found = [each if place == best else each._replace(V=None) for place, each in enumerate(found)]
            found[best] = found[best]._replace(V=_in_own_unit(data, found[best].V))
            return found, best, data.unit if problem.loss == "frobenius" else math.sqrt(data.unit)

        found, best, unit = run_on_samples(fit, X, self.backend, sizes[-1], problem.loss, fits=restarts * len(sizes))
        if (unsettled := sum(each.unsettled for each in found)) and problem.tol:
            message = f"{unsettled} of {restarts * len(sizes)} restarts had not settled at max_iter={problem.max_iter}"
            warn(f"{message}; raise it, or tol", ConvergenceWarning)
        self.candidates_, self.stability_ = np.array(sizes), np.array([each.stability for each in found])
        self.errors_ = unit * np.sqrt([2 * each.loss for each in found])
        self.components_, self.n_iter_ = np.ascontiguousarray(found[best].U.T), found[best].sweeps
        self.n_components_ = self._n_features_out = sizes[best]
        self.reconstruction_err_ = float(self.errors_[best])
        return found[best].V

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Find the consensus.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.
        y : None
            Not used.

        Returns
        -------
        self
            The fitted estimator.
        """
        self.fit_transform(X)
        return self

    def transform(self, X: MatrixLike) -> Array:
        """The nonnegative weights with which the components fit each sample best.

        Parameters
        ----------
        X : array-like or sparse matrix, of shape (n_samples, n_features)
            The samples, wherever they live.

        Returns
        -------
        array of shape (n_samples, k)
            The weights, dense and where X lives.
        """
        check_is_fitted(self)
        problem = self._problem()

        def weigh(data: Data) -> Array:
            U = data.X.collect(np.ascontiguousarray(self.components_.T))
            return _in_own_unit(data, best_weights(Sides(data, problem.tol), problem, U)[0].factors[COLUMNS])

        X = validated(self, X, reset=False)
        return run_on_samples(weigh, X, self.backend, self.n_components_, problem.loss, fits=0)

    def inverse_transform(self, X: MatrixLike) -> Array:
        """Mix the components by those weights: ``X @ components_``.

        Parameters
        ----------
        X : array-like of shape (n_samples, k)
            The weights, as `transform` gives them.

        Returns
        -------
        array of shape (n_samples, n_features)
            The points, where X lives.
        """
        check_is_fitted(self)
        return weights_times(X, self.components_, self.backend)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.positive_only = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
