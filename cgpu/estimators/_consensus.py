from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import astuple
from typing import Literal, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from cgpu._base.arguments import check_count, check_counts
from cgpu._base.types import Array, BackendName, Floats, Indices, MatrixLike, Seed
from cgpu.nmf._solvers.consensus import Consensus, chosen, consensus_of
from cgpu.nmf._solvers.front import run_on_samples, transformed
from cgpu.nmf._solvers.losses import checked_loss
from cgpu.nmf._solvers.problem import NMFProblem, checked_problem

from ._common import Estimator, all_or_nothing, keeping_row_names, seed_from, validated, weights_times
from ._general_nmf import nonnegative_components


@keeping_row_names
class ConsensusNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """The components that recur over many random restarts of NMF, and the number of them that the data supports.

    The restarts run side by side, and share their passes over X. Their components are clustered, strays are left out,
    and the weights are fitted again to the clusters' centres: their medians, or for counts their means.

    Parameters
    ----------
    n_components : int, or several
        Of several, it takes the largest whose stability is within 0.02 of the best. One component is always
        stable, so 1 is taken only if no other has a stability of 0.8.
    n_init : int
        The restarts for each number of components.
    beta_loss : {"frobenius", "kullback-leibler"}
        Counts need the second.
    tol, max_iter, backend, random_state, nan_policy : optional
        As for `NMF`.

    Attributes
    ----------
    components_ : ndarray of shape (k, n_features)
        The chosen consensus. Each component sums to one.
    n_components_ : int
        The number that was chosen.
    component_stability_ : ndarray of shape (k,)
        For each component, the mean silhouette of its cluster. A low value marks one on which the restarts disagree.
    candidates_ : ndarray of shape (n_candidates,)
        The numbers that were tried, in rising order.
    stability_ : ndarray of shape (n_candidates,)
        For each, the silhouette of all restarts' components. It is 1 where every restart finds the same.
    errors_ : ndarray of shape (n_candidates,)
        For each, the error of its consensus, as in `NMF`'s `reconstruction_err_`.
    reconstruction_err_ : float
        That of the chosen one.
    n_iter_ : int
        The most iterations that one of its restarts took.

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
    component_stability_: Floats
    stability_: Floats
    errors_: Floats

    def __init__(
        self, n_components: int | Iterable[int], *, n_init: int = 20, beta_loss: str | float = "frobenius",
        tol: float = 1e-4, max_iter: int = 500, backend: BackendName | None = None, random_state: Seed = None,
        nan_policy: Literal["raise", "omit"] = "raise",
    ) -> None:  # fmt: skip
        self.n_components = n_components
        self.n_init = n_init
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.backend = backend
        self.random_state = random_state
        self.nan_policy = nan_policy

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _problem(self) -> NMFProblem:
        return checked_problem(checked_loss(self.beta_loss), self.tol, self.max_iter)

    def _take(self, consensus: Consensus) -> None:
        self.components_, self.component_stability_ = consensus.components.copy(), consensus.stabilities.copy()
        self.n_components_, self.n_iter_ = len(consensus.components), consensus.iterations
        self.reconstruction_err_ = consensus.error

    @all_or_nothing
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
        problem, sizes = self._problem(), check_counts("n_components", self.n_components)
        restarts = check_count("n_init", self.n_init, least=2)
        X, seed = validated(self, X, reset=True), seed_from(self.random_state)
        found, weights = run_on_samples(
            lambda data: consensus_of(data, problem, sizes, restarts, seed), X, self.backend, sizes[-1], problem.loss,
            restarts * len(sizes), self.nan_policy,
        )  # fmt: skip
        self.candidates_, self.stability_ = np.array(sizes), np.array([each.stability for each in found])
        self.errors_ = np.array([each.error for each in found])
        self._consensuses = [astuple(each) for each in found]  # plain values, which a pickle can hold
        self._take(found[chosen(sizes, self.stability_.tolist())])
        return weights

    def select(self, k: int) -> Self:
        """Return a fitted copy that has the consensus for another of the candidates. It needs no new restarts.

        Parameters
        ----------
        k : int
            One of `candidates_`.

        Returns
        -------
        ConsensusNMF
            The copy. Its `transform` gives the weights.
        """
        check_is_fitted(self)
        if (k := check_count("k", k)) not in (candidates := np.asarray(self.candidates_).tolist()):
            raise ValueError(f"k = {k} is not among the candidates {candidates}; choose one of those, or fit again")
        other = copy.deepcopy(self)
        if hasattr(self, "_consensuses"):
            other._take(Consensus(*self._consensuses[candidates.index(k)]))
        elif k != self.n_components_:
            raise ValueError(
                f"this model was stored with the consensus for k = {self.n_components_} alone; fit it again"
            )
        return other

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
        """Find the nonnegative weights with which the components fit each sample best.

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
        problem, X = self._problem(), validated(self, X, reset=False)
        H = nonnegative_components(self, X)
        return run_on_samples(
            lambda data: transformed(data, problem, H).weights,
            X,
            self.backend,
            len(H),
            problem.loss,
            0,
            self.nan_policy,
        )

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
        tags.input_tags.allow_nan = self.nan_policy == "omit"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
